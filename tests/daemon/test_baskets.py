"""A config whose positions change does not spend a period's cash twice."""

import contextlib
from decimal import Decimal

import pytest

from agent.cli.common import load_configs
from agent.core.errors import InputError
from agent.core.ticks import Ticks
from agent.core.times import DAY, HOUR, parse_time
from agent.daemon.baskets import overlaps
from agent.daemon.resume import resume
from agent.journal.store import SqliteJournal
from tests.support import ota_json, until, write_config
from tests.support.engine import BLIND
from tests.support.processes import Process

MONDAY = parse_time("2026-01-05T00:00:00Z")
BASE = f'agent.state_dir = "state"; position.side = "buy"; bounds.method = "relative"; {BLIND}'
WEEKLY = 'horizon.every = "week"'
SINGLE = 'position.quantity = 100; market.symbol = "BTC/USD"'


def basket(quantity=100, **shares):
    pairs = ", ".join(f"{coin}/USD={share}%" for coin, share in shares.items())
    return f'position.quantity = "{quantity}"; position.split = "{pairs}"'


def start(text, day, horizon=WEEKLY, mode="live", only=None):
    """Starts the config as a daemon does, and gives a price. The result is the cash of each horizon that is open."""
    configs, now_us, cash = load_configs([write_config(f"{BASE}{horizon}; {text}")]), MONDAY + day * DAY + HOUR, {}
    found = overlaps(configs, now_us)
    for config in configs[:only]:
        with contextlib.closing(SqliteJournal(config.agent.journal_path)) as journal:
            if overlap := found.get(config.agent.id):
                overlap.apply(journal.state)
            while True:
                engine, _ = resume(config.terms, journal.terms, journal.state, now_us)
                engine.state.mode = mode
                engine.on_ticks(Ticks([now_us], [100.0]))
                journal.commit(engine, [], [])
                if not (engine.last_horizon and engine.state.horizon is None):
                    break
            if opened := engine.state.horizon:
                cash[config.units[1]] = opened.quantity
    return cash


@pytest.mark.parametrize("horizon", [WEEKLY, 'horizon.length = "7d"'])
@pytest.mark.parametrize(
    ("before", "after", "meanwhile", "then"),
    [
        (SINGLE, basket(BTC=70, ETH=30), {}, {"BTC": 70, "ETH": 30}),
        (basket(BTC=70, ETH=30), SINGLE, {}, {"BTC": 100}),
        (basket(BTC=70, ETH=30), basket(BTC=70, SOL=30), {"BTC": 70}, {"BTC": 70, "SOL": 30}),
        (basket(BTC=100), basket(BTC=60, ETH=40), {"BTC": 100}, {"BTC": 60, "ETH": 40}),
        (basket(BTC=100), basket(125, BTC=80, ETH=20), {"BTC": 100, "ETH": 25}, {"BTC": 100, "ETH": 25}),
    ],
)
def test_a_new_position_waits_unless_its_cash_is_left_over(before, after, meanwhile, then, horizon):
    assert sum(start(before, 0, horizon).values()) == 100
    assert start(after, 2, horizon) == start(after, 3, horizon) == meanwhile
    assert start(after, 7, horizon) == then


def test_a_part_that_missed_the_start_joins_the_others():
    assert start(basket(BTC=70, ETH=30), 0, only=1) == {"BTC": 70}
    assert start(basket(BTC=70, ETH=30), 1) == {"BTC": 70, "ETH": 30}


def test_the_old_config_goes_on_when_it_is_put_back_and_practice_holds_nothing_up():
    start(SINGLE, 0)
    assert start(basket(BTC=70, ETH=30), 1) == {} and start(SINGLE, 2, mode="paper") == {"BTC": Decimal(100)}
    assert start(basket(SOL=100), 3) == {"SOL": 100}


def test_a_single_horizon_is_refused():
    start(SINGLE, 0, "horizon.repeat = false")
    with pytest.raises(InputError, match=r"btc_BTC-USD is new in this config.* could buy twice"):
        start(basket(BTC=70, ETH=30), 1, "horizon.repeat = false")


def test_a_real_daemon_waits_and_says_so(venue, mosquitto):
    text, venue.price = f'{BASE}{venue.settings}mqtt.url = "{mosquitto.url}"; ', 100
    states = mosquitto.subscribe("ota/live/+/state")
    write_config(text + SINGLE)
    with Process("run"):
        until(lambda: any(b'"plan":{' in each[3] for each in states.received), what="a horizon")
        deadline = ota_json("status")["deadline"]
    write_config(text + basket(BTC=100))
    with Process("run") as daemon:
        until(lambda: "feed_healthy" in daemon.log.partition("btc_BTC-USD")[2], what="a price")
        assert "orders nothing before then" in daemon.log
        state = ota_json("status")
    assert (state["agent"], state["plan"], state["next_horizon_start"]) == ("btc_BTC-USD", None, deadline)
