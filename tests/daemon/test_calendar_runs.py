"""Calendars in replays, and over restarts through the real journal."""

import contextlib
import math
import statistics
from array import array
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from agent.core.bars import SLOTS, bars_as_ticks
from agent.core.engine import Engine
from agent.core.outputs import Order, Result
from agent.core.strategies import STRATEGIES
from agent.core.ticks import Ticks
from agent.core.times import DAY, HOUR, MINUTE, SECOND, WEEK, iso, parse_time
from agent.daemon.resume import resume
from agent.journal.past import stored_past
from agent.journal.store import KEPT_PERIODS, SqliteJournal
from replay.history import History
from replay.run import replay
from tests.benchmarks.calendars import CALENDARS, first_horizons, replayed
from tests.support import config
from tests.support.histories import walk

PATH = Path("btc.sqlite")
MONTH, WINDOW = CALENDARS["month"], CALENDARS["8h to Monday 18:00"]
NEW_YEAR = parse_time("2024-01-01")


def prices(days, step_us=HOUR, **options):
    history = walk(days * DAY // step_us, step_us, **options)
    return History(history.times_us + NEW_YEAR, history.prices, history.source, synthetic=True)


def ticks(history, since_us=0, until_us=2**62):
    part = slice(*history.times_us.searchsorted([since_us, until_us]))
    return Ticks(array("q", history.times_us[part].tobytes()), array("d", history.prices[part].tobytes()))


def only(kind, outputs):
    return [output for output in outputs if isinstance(output, kind)]


def results_of(text, history):
    return only(Result, Engine(config(text).terms).on_ticks(ticks(history)))


def run_daemon(text, history, since_us, until_us):
    """One life of a daemon, with its own steps for resuming and warming up."""
    with contextlib.closing(SqliteJournal(PATH)) as journal:
        engine = resume(config(text).terms, journal.terms, journal.state, since_us).engine
        engine.confirm_schedule()
        stored = journal.bars()
        engine.warm(bars_as_ticks(stored), saved_until_us=stored[-1].last_us if stored else 0)
        outputs = engine.on_ticks(ticks(history, since_us, until_us))
        journal.commit(engine, [], only(Result, outputs))
        journal.commit(engine, [], [])
    return outputs


@pytest.mark.parametrize("side", ["sell", "buy"])
@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.parametrize(
    ("calendar", "deadlines"),
    [
        (MONTH, ["2024-01-31T16", "2024-02-29T16", "2024-03-31T15"]),
        (WINDOW, [iso(NEW_YEAR + week * WEEK + (17 if week < 13 else 16) * HOUR)[:13] for week in range(14)]),
    ],
)
async def test_a_replay_converts_each_horizon_in_full_and_in_time(calendar, deadlines, name, side):
    text = f'{calendar}mqtt.url = "none"; strategy.name = "{name}"; position.side = "{side}"; position.quantity = 100'
    results = (await replay(config(f'{text}; strategy.distrust = "learn"'), prices(93))).results[: len(deadlines)]
    assert [iso(result.end_us)[:13] for result in results] == deadlines
    assert all(result.converted == 100 for result in results)
    assert all(1 / result.ratio >= result.plan.guarantee - 1e-9 for result in results if result.in_bounds)


def test_nothing_is_ordered_between_windows_and_a_missed_one_is_skipped_once():
    history, engine = prices(29), Engine(config(WINDOW).terms)
    outputs = engine.on_ticks(ticks(history, 0, NEW_YEAR + 6 * DAY))
    outputs += engine.on_ticks(ticks(history, NEW_YEAR + 16 * DAY))
    orders = only(Order, outputs)
    assert {(order.time_us - NEW_YEAR) // WEEK for order in orders} == {0, 3, 4} and engine.state.skipped == 2
    assert all(9 * HOUR <= (order.time_us - NEW_YEAR) % WEEK <= 17 * HOUR and not order.late for order in orders)


@pytest.mark.parametrize(
    ("calendar", "name"),
    [
        *((calendar, name) for calendar in (MONTH, WINDOW) for name in STRATEGIES),
        (MONTH + "horizon.start = 2024-02-26T00:00:00Z; ", "guarded"),
        (WINDOW + "horizon.repeat = false; ", "guarded"),
    ],
)
def test_restarts_in_gaps_and_in_horizons_change_no_order_and_no_plan(calendar, name):
    text, history = f'{calendar}strategy.name = "{name}"; strategy.distrust = "learn"', prices(64)
    unbroken = run_daemon(text, history, NEW_YEAR, 2**62)
    PATH.unlink()
    cuts = [NEW_YEAR + hours * HOUR for hours in (0, 3, 12, 100, 7 * 24 + 13, 40 * 24, 55 * 24, 58 * 24, 65 * 24)]
    outputs = [each for span in pairwise(cuts) for each in run_daemon(text, history, *span)]
    assert only(Order, outputs) == only(Order, unbroken) != []
    assert [result.plan for result in only(Result, outputs)] == [result.plan for result in only(Result, unbroken)]


def test_a_restart_changes_no_plan_after_the_journal_has_dropped_its_oldest_bars():
    text, history = 'horizon.every = "day"; horizon.window = "2h"', prices(50, 30 * MINUTE)
    run_daemon(text, history, NEW_YEAR, NEW_YEAR + 40 * DAY + HOUR)
    with contextlib.closing(SqliteJournal(PATH)) as journal:
        assert journal.bars()[0].start_us > NEW_YEAR + 15 * DAY
    plans = [result.plan for result in only(Result, run_daemon(text, history, NEW_YEAR + 40 * DAY + HOUR, 2**62))]
    assert plans == [result.plan for result in results_of(text, history)[40:]] != []


@pytest.mark.parametrize("change", ["", 'horizon.at = "12:00"', 'horizon.on = 15; horizon.timezone = "Asia/Tokyo"'])
def test_a_single_quarter_is_converted_once(change):
    text, history = 'horizon.every = "quarter"; horizon.repeat = false; ', prices(200, 6 * HOUR)
    outputs = run_daemon(text, history, NEW_YEAR + 50 * DAY, NEW_YEAR + 60 * DAY)
    outputs += run_daemon(text, history, NEW_YEAR + 95 * DAY, NEW_YEAR + 100 * DAY)
    outputs += run_daemon(text + change, history, NEW_YEAR + 100 * DAY, 2**62)
    (result,) = only(Result, outputs)
    assert iso(result.end_us) == "2024-04-01T00:00:00Z" and sum(order.quantity for order in only(Order, outputs)) == 1


def test_moving_the_deadline_by_an_hour_does_not_convert_again_in_that_hour():
    history, deadline_us = prices(62), parse_time("2024-01-31T16:00")
    outputs = run_daemon(MONTH, history, NEW_YEAR, deadline_us - HOUR)
    later = MONTH.replace("17:00", "18:00")
    outputs += run_daemon(later, history, deadline_us - HOUR, deadline_us + 1)
    outputs += run_daemon(later, history, deadline_us + SECOND, 2**62)
    assert [iso(result.end_us)[:13] for result in only(Result, outputs)] == ["2024-01-31T16", "2024-02-29T17"]


def test_the_journal_stays_small_with_a_tiny_window():
    history = prices(5, 5 * SECOND, deviation=0.0001)
    run_daemon('horizon.every = "day"; horizon.window = "10s"', history, NEW_YEAR, NEW_YEAR + 4 * DAY + HOUR)
    with contextlib.closing(SqliteJournal(PATH)) as journal:
        assert 200 * SLOTS < len(journal.bars()) <= (KEPT_PERIODS + 6) * SLOTS


def test_the_deviation_follows_the_length_of_each_month():
    results = results_of('horizon.every = "month"', History(*zigzag(400), "a zigzag"))[2:]
    hourly = [result.plan.deviation / math.sqrt((result.end_us - result.start_us) / HOUR) for result in results]
    assert len({result.end_us - result.start_us for result in results}) > 1
    assert hourly == pytest.approx([statistics.fmean(hourly)] * len(hourly), rel=0.005)


def zigzag(days):
    """A step of 1% each day, so that the volatility is the same in every month."""
    steps = np.arange(days)
    return NEW_YEAR + DAY * steps, 100 * np.exp(0.01 * (steps % 2))


@pytest.mark.parametrize("hours", [2, 30, 400])
def test_a_short_first_horizon_gets_bounds_for_its_own_length(hours):
    start = iso(parse_time("2024-11-01") - hours * HOUR)
    text = f'horizon.every = "month"; horizon.start = {start}'
    plans = [results_of(text, prices(306, seed=seed))[0].plan for seed in range(5)]
    assert statistics.fmean(plan.deviation for plan in plans) == pytest.approx(0.005 * math.sqrt(hours), rel=0.2)
    assert plans[0].judged >= 17  # there are only ten months


def test_a_short_first_horizon_heeds_the_prices_of_its_own_month():
    calm = prices(121)
    wild = calm.prices * np.where(calm.times_us > parse_time("2024-04-10"), walk(len(calm), HOUR, 0.02, 1).prices, 100)
    text = 'horizon.every = "month"; horizon.start = 2024-04-28T00:00:00Z'
    plans = []
    for history in (calm, History(calm.times_us, wild / 100, "a wild April")):
        engine = Engine(config(text).terms)
        engine.on_ticks(ticks(history))
        plans.append(engine.state.horizon.plan)
    assert plans[1].deviation > 2 * plans[0].deviation


@pytest.mark.parametrize(("first_day", "weight"), [(29, 0), (8, 24 / 31), (1, 1)])
def test_a_short_first_horizon_teaches_the_learner_less(first_day, weight):
    totals = []
    for horizon in ('horizon.every = "month"', "horizon.end = 2024-02-01T00:00:00Z"):
        engine = Engine(
            config(
                f'{horizon}; horizon.start = 2024-01-{first_day:02}T00:00:00Z; strategy.distrust = "learn"; '
                'bounds.method = "relative"; prediction.method = "fixed"; prediction.value = 105'
            ).terms
        )
        engine.on_ticks(ticks(prices(32)))
        totals.append(np.array(engine.state.learner.totals))
    assert totals[1].min() > 0.5 and totals[0] == pytest.approx(min(1, weight * 31 / 28) * totals[1])


@pytest.mark.parametrize(("at", "hourly"), [("16:00", 0.012), ("08:00", 0.004)])
def test_a_window_gets_the_volatility_of_its_own_hours(at, hourly):
    times = NEW_YEAR + 10 * MINUTE * np.arange(120 * 144)
    is_busy = (times - 1) % DAY // (8 * HOUR) == 1
    steps = np.random.default_rng(0).normal(0, np.where(is_busy, 0.012, 0.004) / math.sqrt(6))
    history = History(times, 100 * np.exp(steps.cumsum()), "busy from 8 to 16")
    results = results_of(f'horizon.every = "day"; horizon.at = "{at}"; horizon.window = "8h"', history)[20:]
    assert statistics.fmean(result.in_bounds for result in results) >= 0.93
    widths = [math.log(result.plan.high / result.plan.low) / 2 / (hourly * math.sqrt(8)) for result in results]
    assert 2 < statistics.median(widths) < 4.5


@pytest.mark.parametrize(("window", "hours"), [("", 730.5), ('horizon.window = "1h"', 1)])
def test_ota_plan_is_for_the_horizon_and_not_for_the_period(window, hours):
    text = MONTH + window
    run_daemon(text, prices(70), NEW_YEAR, 2**62)
    past = stored_past(config(text).terms, PATH)
    assert past.length_us == pytest.approx(hours * HOUR, rel=0.001)
    assert past.forecaster.outlook.deviation == pytest.approx(0.005 * math.sqrt(hours), rel=0.5)


@pytest.mark.parametrize(("calendar", "days", "promise"), [("month", 9999, 0.45), ("8h to Monday 18:00", 600, 0.94)])
def test_bounds_hold_on_real_prices_about_as_often_as_stated(calendar, days, promise):
    results = replayed("gemini", CALENDARS[calendar], days)
    assert len(results) > 60 and statistics.fmean(result.in_bounds for result in results) >= 0.9
    assert statistics.median(result.plan.guarantee for result in results) > promise


async def test_so_do_those_of_short_first_horizons():
    found = await first_horizons("gemini", MONTH, 24, days_left=2)
    assert statistics.fmean(trial.held for trial in found) >= 0.875
    assert statistics.median(trial.guarantee for trial in found) > 0.85  # a whole month's is near 0.5
