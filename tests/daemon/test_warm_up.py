"""The warm-up, against venues that serve only as many candles as the real ones do."""

import contextlib
import itertools
import math
import statistics
from pathlib import Path

import pytest

from agent.core.engine import Engine
from agent.core.times import DAY, HOUR, SECOND, WEEK
from agent.daemon.warmup import MAX_PAGES, PERIODS, fetch_bars, past_ticks, reach_back
from agent.journal.store import SqliteJournal
from agent.venues import load_venue
from tests.benchmarks.first_horizon import first_plan, share_held, trials, warm_up
from tests.support import config
from tests.support.candle_venue import DeepVenue
from tests.support.candles import DAY_S, HOUR_S, random_market, real_market
from tests.support.histories import FILES

NOW_S = 20_000 * DAY_S + 13 * HOUR_S  # so that daily candles straddle every boundary
NOW_US = NOW_S * SECOND


async def fetch(server, days=7, since_us=None):
    return await fetch_bars(
        load_venue(server.venue, "BTC/USD"), server.url, days * DAY, since_us, server.now_s * SECOND
    )


def terms_for(days):
    return config(f'horizon.length = "{days}d"').terms


def plan_from(bars, days, now_s):
    return first_plan(terms_for(days), past_ticks([], bars, now_s * SECOND, now_s * SECOND), now_s, bars[-1].close)


def seamless(bars):
    return all(earlier.last_us + 1 == later.start_us for earlier, later in itertools.pairwise(bars))


@pytest.mark.parametrize(
    ("venue", "days", "hours", "reach_days"),
    [
        ("kraken", 7, [1, 4, 24], 364),
        ("kraken", 30, [4, 24, 168], 1560),
        ("gemini", 7, [1, 6, 24], 363),
        ("coinbase", 7, [1] * 4 + [6] * 5, 364),
        ("coinbase", 30, [2] * 4 + [24] * 5, 1560),
        ("binance", 7, [1] * 9, 364),
        ("bitstamp", 30, [4] * 10, 1560),
    ],
)
async def test_a_first_horizon_is_calibrated_after_a_few_requests(venue, days, hours, reach_days):
    with DeepVenue(venue) as server:
        bars = await fetch(server, days)
    assert server.sizes == [size * HOUR_S for size in hours]
    assert seamless(bars) and bars[-1].last_us < server.now_s * SECOND
    assert 0 <= (server.now_s * SECOND - bars[0].start_us) / HOUR - 24 * reach_days <= hours[-1]
    assert plan_from(bars, days, server.now_s).fallback is None


@pytest.mark.parametrize(("venue", "days", "listed_days", "periods"), [("gemini", 30, 1600, 13), ("kraken", 7, 80, 12)])
async def test_history_that_is_still_too_short_is_warned_of(venue, days, listed_days, periods):
    with DeepVenue(venue, listed_days) as server:
        plan = plan_from(await fetch(server, days), days, server.now_s)
    assert plan.judged == periods and "too little history to calibrate" in plan.fallback


@pytest.mark.parametrize("fault", [429, 500, 400, '{"error":["EGeneral:Too many requests"]}', "silence"])
async def test_a_later_request_that_fails_ends_the_burst_and_loses_nothing(fault):
    with DeepVenue("kraken") as server:
        server.faults[2] = fault
        bars = await fetch(server)
    assert len(server.sizes) == 2 and len(bars) == 719 and seamless(bars)
    assert "too little history to calibrate" in plan_from(bars, 7, server.now_s).fallback


@pytest.mark.parametrize(("down_days", "hours"), [(3, [1]), (45, [1, 4]), (200, [1, 4, 24])])
async def test_a_restart_asks_only_for_the_sizes_that_its_gap_needs(down_days, hours):
    with DeepVenue("kraken") as server:
        since_us = server.now_s * SECOND - down_days * DAY
        bars = await fetch(server, since_us=since_us)
    assert server.sizes == [size * HOUR_S for size in hours]
    assert seamless(bars) and bars[0].start_us <= since_us <= bars[0].last_us


async def test_a_venue_whose_pages_run_dry_is_asked_for_a_coarser_size():
    page, asked = random_market(400, NOW_S).page("kraken", NOW_S), []

    async def counted(*wanted):
        asked.append(wanted)
        return await page(*wanted)

    *_, bars = [bars async for bars in reach_back(load_venue("binance", "BTC/USD"), counted, WEEK, None, NOW_US)]
    assert len(asked) <= MAX_PAGES and seamless(bars) and bars[0].start_us <= NOW_US - PERIODS * WEEK


@pytest.mark.parametrize("length_us", [2 * SECOND, HOUR, DAY, 3 * DAY, 365 * DAY])
@pytest.mark.parametrize("venue", ["kraken", "coinbase"])
async def test_no_coarser_candle_is_long_enough_to_blur_a_horizon(venue, length_us):
    asked = []

    async def nothing(step_s, first_s, last_s):
        asked.append(step_s)
        return []

    assert not any([bars async for bars in reach_back(load_venue(venue, "BTC/USD"), nothing, length_us, None, NOW_US)])
    assert len(asked) <= MAX_PAGES and max(asked) * SECOND <= max(60 * SECOND, length_us / 4)


@pytest.mark.parametrize(("venue", "days"), [("kraken", 7), ("gemini", 7), ("kraken", 30)])
async def test_coarse_candles_do_not_bias_the_volatility(venue, days):
    errors = []
    for seed in range(12):
        bars = await warm_up(random_market(730, NOW_S, seed=seed), venue, days, NOW_S)
        errors.append(plan_from(bars, days, NOW_S).deviation / (0.005 * math.sqrt(24 * days)))
    assert statistics.fmean(errors) == pytest.approx(1, abs=0.03)


async def test_each_price_counts_for_one_period_and_later_ones_for_none():
    market = random_market(430, NOW_S + 30 * DAY_S)
    market.between(NOW_S, NOW_S + 30 * DAY_S)[:, 2] = 1e6
    market.between(NOW_S - 30 * 7 * DAY_S, NOW_S)[0, 2] *= 3  # in a daily candle that straddles two periods
    engine, highs = Engine(terms_for(7)), []
    builder = engine.begin(NOW_US)
    builder.forecaster.add_period = lambda opening, high, *_: highs.append(high)
    engine.warm(past_ticks([], await warm_up(market, "kraken", 7, NOW_S), NOW_US, NOW_US), 0)
    builder.move_to(NOW_US)
    assert len(highs) == PERIODS and max(highs) == market.between(0, NOW_S)[:, 2].max()
    assert highs.count(max(highs)) == 1


@pytest.mark.parametrize(("venue", "days"), [("kraken", 7), ("gemini", 30)])
async def test_a_restart_plans_the_next_horizon_as_if_there_had_been_none(venue, days, tmp_path):
    """Even if it asks for all the candles again, which by then are coarse where they were fine."""
    next_s = NOW_S + days * DAY_S
    market, path = random_market(500, next_s), Path(tmp_path, "journal")
    running = Engine(terms_for(days))
    running.begin(NOW_US)
    running.warm(past_ticks([], await warm_up(market, venue, days, NOW_S), NOW_US, NOW_US), 0)
    for start_s, *prices in market.between(NOW_S, next_s).tolist():
        for price in prices:
            running.on_tick((int(start_s) + HOUR_S - 1) * SECOND, price)
    with contextlib.closing(SqliteJournal(path)) as journal:
        journal.commit(running, [], [])
        stored = journal.bars()
    ticks = past_ticks(stored, await warm_up(market, venue, days, next_s), next_s * SECOND, next_s * SECOND)
    running.on_clock(next_s * SECOND)
    running.on_tick(next_s * SECOND, stored[-1].close)
    assert first_plan(terms_for(days), ticks, next_s, stored[-1].close) == running.state.horizon.plan


@pytest.mark.parametrize(("venue", "days"), list(itertools.product(("kraken", "gemini"), (7, 30))))
async def test_first_horizons_on_real_prices_keep_the_stated_coverage(venue, days):
    """A thin sample, of all the files together. tests/benchmarks/first_horizon.py measures each file."""
    found = [
        trial for name in FILES for trial in (await trials(real_market(name), venue, days, 50, True, [0.95]))[0.95]
    ]
    assert share_held(found) == pytest.approx(0.95, abs=0.03 + 1e-9)
