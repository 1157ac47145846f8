"""What a daemon says and does between two windows."""

from decimal import Decimal

from agent.core.engine import Engine
from agent.core.outputs import Order
from agent.core.times import DAY, HOUR, iso
from agent.daemon.commands import note_prediction
from agent.daemon.startup import contradicts
from agent.mqtt.encoder import MessageEncoder
from agent.mqtt.messages import OrderWatermark, PredictionMessage
from agent.mqtt.topics import Topics
from tests.daemon.test_calendar_runs import NEW_YEAR, only, prices, run_daemon
from tests.support import config

DAILY = 'horizon.every = "day"; horizon.at = "17:00"; horizon.window = "2h"; '
GAP_US, NEXT_US = 3 * DAY + 20 * HOUR, 4 * DAY + 15 * HOUR


def in_a_gap():
    """Four windows have passed since `start`, and none has opened."""
    return Engine(config(f'{DAILY}horizon.start = 1970-01-01T00:00:00Z; prediction.method = "mqtt"').terms)


def test_moving_a_single_window_that_was_used_does_not_convert_again():
    text, history = f"{DAILY}horizon.repeat = false", prices(3)
    outputs = run_daemon(text, history, NEW_YEAR, NEW_YEAR + 18 * HOUR)
    for hour, at in ((18, "22:00"), (19, "22:00"), (20, "23:00")):
        outputs += run_daemon(text.replace("17:00", at), history, NEW_YEAR + hour * HOUR, NEW_YEAR + (hour + 1) * HOUR)
    outputs += run_daemon(text.replace("17:00", "23:00"), history, NEW_YEAR + 21 * HOUR, 2**62)
    assert sum(order.quantity for order in only(Order, outputs)) == 1


def test_a_prediction_is_for_the_next_window():
    for start in (None, iso(GAP_US + HOUR)):
        engine = in_a_gap()
        note_prediction(engine, PredictionMessage(value=Decimal(100), horizon_start=start), False, GAP_US)
        assert engine.state.predictions == {NEXT_US: 100}


def test_the_state_names_the_next_window():
    engine = in_a_gap()
    state = MessageEncoder(engine.terms, Topics("ota", "btc"), False).state(engine, GAP_US)
    assert state.next_horizon_start == iso(NEXT_US)


def test_a_lost_journal_whose_window_is_over_does_not_stop_the_start():
    claim = OrderWatermark(journal="lost", orders=3, until=iso(3 * DAY + 17 * HOUR))
    assert contradicts(claim, in_a_gap(), 3 * DAY + 16 * HOUR) and not contradicts(claim, in_a_gap(), GAP_US)
