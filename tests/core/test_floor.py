"""The floor that stands in for the expected share of a month or a quarter."""

import math

import numpy as np
import pytest

from agent.core.currencies import is_coin_for_cash
from agent.core.engine import Engine
from agent.core.expectation import LIKE_TWAP
from agent.core.outputs import Event, Order
from agent.core.planning import TOO_NARROW
from agent.core.times import DAY, HOUR, iso
from agent.strategy import floor
from replay import backtest
from replay.history import History
from tests.support import config, ota, ota_json
from tests.support.histories import walk

START = 400 * DAY
GUARDED = 'strategy.name = "guarded"; '


def opened(days_known, text=GUARDED, length="30d", step_us=HOUR):
    """The plan and the event of a first horizon, after prices that move by 4% a day."""
    times = np.arange(START - int(days_known * DAY), START, step_us)
    history = History(times, 100 * np.exp(0.04 * math.sqrt(step_us / DAY) * np.sin(times / 7e9).cumsum()), "made up")
    engine = Engine(config(f'horizon.start = {iso(START)}; horizon.length = "{length}"; {text}').terms)
    engine.warm(history.ticks(0, len(times)), START)
    events = [each for each in engine.on_tick(START, 100.0) if isinstance(each, Event)]
    return engine.state.horizon.plan, events[0]


@pytest.mark.parametrize(
    ("days", "buying", "z_guarded", "z_twap"),
    [
        *((3, False, 1.72, 2.00), (7, False, 1.64, 1.91), (30, False, 1.53, 1.78)),
        *((3, True, 1.84, 2.13), (7, True, 1.76, 2.06), (30, True, 1.65, 1.89)),
    ],
)
def test_the_floors_are_those_of_the_table(days, buying, z_guarded, z_twap):
    deviation = math.sqrt(0.05 * 0.032 * 91)
    wanted = math.exp(-z_guarded * deviation), math.exp(-z_twap * deviation)
    assert floor.floors(floor.Volatility(0.032, days), 91, buying) == pytest.approx(wanted, abs=1e-6)


def test_the_volatility_is_that_of_the_latest_days_without_their_holes():
    days = np.arange(0, 60, 1 / 24)
    returns = np.where(days < 30, 0.05, 0.01) * (-1) ** np.arange(len(days))
    closes = np.exp(returns.cumsum()) * np.where(days > 50, 3, 1)  # the jump lies in the hole
    kept = (days < 49) | (days > 50)
    measured = floor.recent_volatility(days[kept], closes[kept])
    assert measured.days == 30 and measured.daily == pytest.approx(1.05 * 0.01 * math.sqrt(24), rel=0.02)
    assert floor.recent_volatility(days, np.ones(len(days))) is None  # a frozen market says nothing


@pytest.mark.parametrize("length", ["10d", "30d", "91d"])
@pytest.mark.parametrize(("known", "row"), [(2, 0), (3, 3), (5, 3), (7, 7), (20, 7), (30, 30), (100, 30)])
def test_it_is_known_from_the_third_day_of_prices(length, known, row):
    plan, event = opened(known, length=length)
    assert plan.table_days == row
    assert plan.expected_from == event.expected_from == ("table" if row else None)
    if row:
        assert 0.2 < plan.table_twap < plan.expected < 1
        assert f"from a table for coins and {row} days of prices" in event.message and "only 87%" in event.message


@pytest.mark.parametrize(
    "text",
    [
        "",
        'strategy.name = "one-max"',
        *(
            GUARDED + text
            for text in (
                *("strategy.distrust = 0.5", 'strategy.distrust = "learn"', 'strategy.pace = "twap"'),
                *("strategy.tolerance = 0.05", "strategy.max_robustness = 1.5", "bounds.coverage = 0.9"),
                *('bounds.method = "relative"', 'market.symbol = "EUR/USD"', "position.min_order = 0.2"),
                *("position.limit_price = 90", "position.target = 50", 'orders.max_order = "0.1"'),
            )
        ),
    ],
)
def test_it_is_offered_only_for_the_settings_that_it_was_fitted_for(text):
    assert opened(30, text)[0].expected is None


@pytest.mark.parametrize("length", ["1d", "7d", "120d"])
def test_it_is_offered_only_for_the_lengths_that_it_was_tested_on(length):
    assert opened(10, length=length)[0].expected is None


def test_it_is_for_coins():
    assert all(map(is_coin_for_cash, ["BTC/USD", "ETH/EUR", "SOL/USDT", "BTC/NZD", "DOGE/FDUSD"]))
    assert not any(map(is_coin_for_cash, ["EUR/USD", "NZD/JPY", "USDT/USD", "EURC/USDC", "XAU/USD", "ETH/BTC"]))


def test_a_calendars_short_first_horizon_has_a_higher_floor_than_a_whole_one():
    def first_floor(day):
        history = walk(24 * 120, deviation=0.008)
        settings = {"strategy.name": "guarded", "horizon.every": "month", "horizon.on": 1, "horizon.start": day}
        return backtest(history, settings).horizons["expected"][0]

    assert first_floor("1970-03-20") > first_floor("1970-03-03") + 0.05


def test_it_gives_way_to_the_positions_own_record_and_changes_no_order(monkeypatch):
    history, terms = walk(24 * 240, deviation=0.008), config(GUARDED + 'horizon.length = "10d"').terms

    def run():
        engine = Engine(terms)
        return [each for batch in history.batches() for each in engine.on_ticks(batch)]

    outputs = run()
    sources = [each.expected_from for each in outputs if isinstance(each, Event) and each.kind == "horizon_opened"]
    assert sources == [None, *["table"] * 19, *["record"] * 4]
    monkeypatch.setattr(floor, "LONGEST_HORIZON", 0)
    assert [each for each in run() if isinstance(each, Order)] == [each for each in outputs if isinstance(each, Order)]


def test_a_replay_and_a_comparison_mark_it_and_show_twaps_beside_it():
    flags = "--set=horizon.length=30d", "--set=mqtt.url=none"
    document = ota_json("replay", *flags, "--set=strategy.name=guarded")
    assert [each["expected_from"] for each in document["horizons"]] == [None, *["table"] * 6]
    assert 0.5 < document["shares"]["TWAP"]["expected"] < document["shares"]["agent"]["expected"]
    for command in (("replay", "--set=strategy.name=guarded"), ("compare", "--vary=strategy.name=guarded,one-way")):
        text = ota(*command, *flags).stdout
        assert "from a table for coins" in text and "only 87% of the quarters that began in 2020" in text


@pytest.mark.parametrize(
    ("known", "length", "text", "warns"),
    [
        *((7, "30d", "", True), (30, "30d", GUARDED, True), (100, "91d", "", True)),
        *((395, "30d", "", False), (30, "7d", "", False), (30, "30d", 'bounds.method = "relative"', False)),
        (30, "30d", 'market.symbol = "EUR/USD"', False),
    ],
)
def test_first_long_bounds_warn_that_they_may_be_too_narrow(known, length, text, warns):
    assert (TOO_NARROW in opened(known, text, length)[1].message) == warns


@pytest.mark.parametrize(
    ("text", "is_like_twap"),
    [("", False), ('orders.max_order = "0.1"', True), ("strategy.distrust = 0", True)],
)
def test_the_expected_share_leads_where_the_proof_is_no_better_than_twaps(text, is_like_twap):
    plan, event = opened(200, GUARDED + text, length="7d")
    assert plan.expected_from == "record"
    assert (LIKE_TWAP in event.message) == is_like_twap != plan.beats_twap
    assert (event.message.index("Expected (") < event.message.index("The promise (")) == is_like_twap
