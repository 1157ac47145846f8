"""Resting orders in a replay: the highs and lows of files, the book's fills, and what is said of them."""

import json
import re
import warnings
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from agent.config.ignored import ignored
from agent.core.outputs import Order
from agent.core.resting import ASSUMED_SPREAD
from agent.core.times import HOUR, MINUTE, SECOND, parse_time
from agent.executor.paper import Paper
from replay import backtest
from replay.baselines import RESTING_TWAP, TWAP
from replay.book import Book
from replay.fetch.cache import write_history
from replay.fetch.request import Request
from replay.history import History
from replay.read import ReadOptions, read_history
from replay.report import replay_page
from replay.run import replay_now
from replay.summary import as_text, maker_share, replay_document, ways_of
from tests.benchmarks.resting import WIDE, lead, measured, with_ranges
from tests.support import config, ota, ota_json, write_config
from tests.support.histories import walk

START_US = parse_time("2024-01-01")
TAKING = 'strategy.name = "guarded"; horizon.length = "1d"; orders.settlement = "confirmed"; market.fee = "0.008"'
RESTING = f'{TAKING}; orders.resting = true; market.maker_fee = "0.004"'
BUYING = '; position.side = "buy"; position.quantity = 1000'
RANGES = ReadOptions(ranges=True)


def bars(days=6, step_us=5 * MINUTE):
    """Bars of ten steps of a random walk each."""
    steps = (400 * walk(10 * days * 24 * HOUR // step_us, deviation=0.0006).prices).round(2).reshape(-1, 10)
    times_us = START_US + step_us * np.arange(len(steps))
    return History(times_us, steps[:, -1].copy(), "bars", highs=steps.max(axis=1), lows=steps.min(axis=1))


def frame_of(history):
    opens = np.clip(np.append(history.prices[0], history.prices[:-1]), history.lows, history.highs)
    columns = {"open": opens, "high": history.highs, "low": history.lows, "close": history.prices}
    return pl.DataFrame({"time": history.times_us // SECOND, **columns})


BARS = bars()
FRAME = frame_of(BARS).head(60)


def read(text, **options):
    Path("prices.csv").write_text(text)
    return read_history([Path("prices.csv")], ReadOptions(ranges=True, **options))


def has_the_ranges(history):
    return np.array_equal(history.highs, FRAME["high"]) and np.array_equal(history.lows, FRAME["low"])


@pytest.mark.parametrize(
    "text",
    [
        FRAME.write_csv(),
        FRAME.reverse().write_csv(),
        FRAME.write_csv(include_header=False),
        FRAME.select("time", "open", "close", "high", "low").write_csv(include_header=False),
        FRAME.select("low", "close", "time", "high").write_csv(),
        pl.concat([FRAME, FRAME.tail(2)]).write_csv(),
        FRAME.rename({"high": "Hoch", "low": "Tief"}).write_csv(separator=";").replace(".", ","),
        FRAME.with_columns(ask_high=pl.col("high") + 9, ask_low=pl.col("low") - 9).write_csv(),
        FRAME.write_ndjson(),
    ],
    ids=range(9),
)
def test_highs_and_lows_stay_with_their_closes(text):
    assert has_the_ranges(read(text))
    assert read_history([Path("prices.csv")]).highs is None


def test_highs_and_lows_are_scaled_and_joined_and_come_from_a_download():
    assert read(FRAME.write_csv(), price_scale=2).highs.tolist() == (2 * FRAME["high"]).to_list()
    Path("folder").mkdir()
    FRAME.head(40).write_csv("folder/b.csv")
    FRAME.tail(30).write_parquet("folder/a.parquet")
    assert has_the_ranges(read_history([Path("folder")], RANGES))
    FRAME.tail(30).select("time", "close").write_parquet("folder/a.parquet")
    assert np.isnan(read_history([Path("folder")], RANGES).highs).tolist() == [False] * 40 + [True] * 20
    request = Request("bitfinex", "BTC/USD", 300, START_US // SECOND, START_US // SECOND + 60 * 300)
    request.path.parent.mkdir(parents=True, exist_ok=True)
    write_history(request, "", FRAME.with_columns(pl.col("time") * SECOND))
    assert has_the_ranges(fetched := read_history([request.path], RANGES)) and fetched.checksum


@pytest.mark.parametrize("cell", ["", "oops", "0", "-1", "inf", "1e30", "12", "400000"])
def test_a_damaged_high_leaves_its_close_alone(cell):
    history = read(FRAME.with_columns(FRAME["high"].cast(pl.String).scatter(7, cell)).write_csv())
    assert np.flatnonzero(np.isnan(history.highs)).tolist() == [7]
    assert history.prices.tolist() == FRAME["close"].to_list()


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (FRAME, {"price_column": "open"}),
        (FRAME.rename({"open": "Open Price"}), {"price_column": "2"}),
        (FRAME.rename({"open": "x"}), {"price_column": "x"}),
        (FRAME.rename({"high": "low", "low": "high"}), {}),
        (FRAME.with_columns(pl.col("high").cum_max() + 500, pl.col("low").cum_min() - 500), {}),  # of the day
        (FRAME.drop("low"), {}),
    ],
)
def test_ranges_in_doubt_are_not_used(frame, options):
    assert read(frame.write_csv(), **options).highs is None


def polled(history, price, placed_us, now_us, buying=False, until_us=10**18):
    settings = config(RESTING + BUYING * buying)
    order = Order(0, 1, placed_us, "BTC/USD", buying, *[Decimal(1)] * 2, Decimal(price), "pace", False, False, until_us)
    return Book(history, Paper(settings, settings.paper), buying).poll(order, now_us)


@pytest.mark.parametrize("spike", [3, 70])
@pytest.mark.parametrize(("buying", "through", "touched"), [(False, "100.97", "100.99"), (True, "99.03", "99.01")])
def test_only_a_whole_later_bar_fills_an_order_and_at_its_own_price(spike, buying, through, touched):
    wide, spike_us = np.arange(80) == spike, 10 * spike
    history = History(10 * np.arange(80), np.full(80, 100.0), "flat", highs=100.0 + wide, lows=100.0 - wide)
    fill = polled(history, through, 0, 790, buying)
    assert (fill.quantity, fill.price, fill.maker, fill.time_us) == (1, Decimal(through), True, spike_us)
    assert polled(history, through, spike_us - 10, spike_us, buying).quantity
    assert not polled(history, touched, 0, 790, buying).quantity
    assert not polled(history, through, 0, spike_us - 1, buying).quantity
    assert not polled(history, through, 0, 790, buying, until_us=spike_us - 1).quantity
    assert not polled(history, through, spike_us, 790, buying).quantity
    assert not polled(history, through, spike_us - 9, 790, buying).quantity  # the bar had begun
    closed_there = replace(history, prices=history.lows if buying else history.highs)
    assert polled(closed_there, through, spike_us - 9, 790, buying).quantity


@pytest.mark.parametrize("side", ["", BUYING])
def test_later_prices_change_no_earlier_order_or_fill(side):
    def until(history, time_us):
        done = replay_now(config(RESTING + side), history)
        orders = [each for each in done.orders if parse_time(json.loads(each)["time"]) <= time_us]
        return orders, [trade for trade in done.rested.trades if trade.time_us <= time_us]

    history = bars(2)
    for cut in range(2, len(history), 41):
        later, cut_us = np.arange(len(history)) > cut, history.times_us[cut]
        other = replace(history, highs=history.highs * (1 + 0.2 * later), lows=history.lows * (1 - 0.2 * later))
        other = replace(other, prices=history.prices * (1 + 0.03 * later))
        assert until(other, cut_us) == (known := until(history, cut_us))
    assert sum(trade.fill.maker for trade in known[1]) > 20


@pytest.mark.parametrize("buying", [False, True])
def test_resting_twap_is_filled_by_the_same_book(buying):
    done, times_us = replay_now(config(RESTING + BUYING * buying), BARS), BARS.times_us.tolist()
    values = 1 / BARS.prices if buying else BARS.prices

    def one_slice(first, last):
        offer = np.inf
        for at in range(first, last):
            offer = min(offer, values[at] * ASSUMED_SPREAD)
            if polled(BARS, 1 / offer if buying else offer, times_us[at], times_us[at + 1], buying).quantity:
                return offer
        return values[last]

    mean = np.mean([one_slice(first, min(first + 12, 575)) for first in range(288, 576, 12)])
    assert done.rested.twap.ratios[1] == pytest.approx(values[288:576].max() / mean, rel=1e-12)


@pytest.mark.parametrize("more", ["", BUYING, f"{BUYING}; position.fee_included = true", '; paper.slippage = "0.002"'])
def test_the_simple_ways_pay_the_takers_fee_and_resting_twap_the_makers(more):
    rested, taken = (replay_now(config(text + more), BARS) for text in (RESTING, TAKING))
    ways, plain = ways_of(rested), ways_of(taken)
    outlay = 1.004 / 1.008 if "fee_included" in more else 1  # what is saved stays in the account
    for name in list(plain)[1:]:
        assert ways[name].proceeds == pytest.approx(outlay * plain[name].proceeds, rel=1e-9 if outlay == 1 else 2e-3)
    gain = (ways[RESTING_TWAP].proceeds * ways[RESTING_TWAP].ratios) / (ways[TWAP].proceeds * ways[TWAP].ratios) - 1
    assert gain[:-1] == pytest.approx(0.006 if "slippage" in more else 0.004, rel=0.1)
    document = replay_document(rested)
    assert document["kept"] == 6 - document["left_bounds"] > 0 and RESTING_TWAP not in plain


def test_only_orders_that_filled_are_shown_as_trades():
    write_config(RESTING)
    result = backtest(frame_of(BARS), "config.toml")
    document, orders, text = result.document, result.orders, repr(result)
    assert document["orders"] == len(orders) > document["trades"] == (orders["filled"] > 0).sum()
    assert orders["filled"].sum() == pytest.approx(6)
    assert document["maker_share"] == pytest.approx(orders.filter("post_only")["filled"].sum() / 6)
    at_best = (orders.filter("post_only").select(pl.col("filled") * pl.col("price"))).sum().item()
    assert document["fees_saved"] == pytest.approx(0.004 * at_best) == result.horizons["fees_saved"].sum()
    for words in ("traded as a maker", "queue is only modelled", "first and last 1h", "taking TWAP", "resting TWAP"):
        assert words in text
    page = json.loads(re.search(r'application/json">(.*?)</script>', replay_page(result.replay).decode())[1])
    assert sum(len(horizon["orders"]) for horizon in page["horizons"]) == document["trades"]
    assert len(result.plot(1).axes[0].collections[0].get_offsets()) == len(page["horizons"][1]["orders"])
    assert "over resting TWAP" in result.plot().axes[1].get_legend_handles_labels()[1]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("confirmed", "assumed", "only with --paper"),
        ('; market.maker_fee = "0.004"', "", "the maker's fee is not known"),
        ('"0.008"', '"0.008"; paper.fee = "0.005"', "not more than 0.1 percentage points"),
        ('"0.008"', '"0.008"; market.venue = "binance"; market.min_notional = 10', "never rest on Binance"),
    ],
)
def test_resting_that_does_nothing_says_why_and_changes_nothing(old, new, cause):
    asked, plain = (replay_now(config(text.replace(old, new)), BARS) for text in (RESTING, TAKING))
    assert (asked.orders, asked.results) == (plain.orders, plain.results)
    assert cause in asked.warnings[-1] and "rest" not in as_text(plain)


def test_closes_alone_and_coarse_bars_are_warned_of():
    fine, bare = (replay_now(config(RESTING), each) for each in (BARS, replace(BARS, highs=None, lows=None)))
    assert fine.warnings == [] and "too gloomy" in bare.warnings[0]
    assert maker_share(bare.results) < maker_share(fine.results)
    with warnings.catch_warnings(record=True, action="always") as said:
        backtest(bars(step_us=HOUR), config(RESTING))
    assert ["too coarse" in str(each.message) for each in said] == [True]


def test_keys_of_resting_orders_are_said_to_be_ignored():
    assert len(ignored(config('orders.rest_for = "5m"; market.maker_fee = "0.001"'))) == 2
    assert ignored(config(f'{RESTING}; orders.rest_for = "5m"')) == []


def test_the_commands_and_their_workers_use_highs_and_lows():
    frame_of(BARS).write_csv("prices.csv")
    write_config(RESTING)
    alone = ota_json("replay", "prices.csv", "--broker", "none")
    assert alone["maker_share"] == maker_share(replay_now(config(RESTING), BARS).results)
    arguments = "compare", "prices.csv", "--vary", "orders.resting=true,false"
    rested, taken, twap, resting_twap = ota_json(*arguments, "--jobs", "2")["rows"]
    for row, name in ((rested, "agent"), (twap, TWAP), (resting_twap, RESTING_TWAP)):
        assert row["proceeds"] == pytest.approx(alone["shares"][name]["proceeds"], rel=1e-9)
    assert (rested["trades"], taken["maker_share"], taken["against_resting_twap"]) == (alone["trades"], 0, None)
    lead_over = rested["against_resting_twap"]["proceeds"]["value"]
    assert lead_over == pytest.approx(rested["proceeds"] / resting_twap["proceeds"] - 1)
    assert "queue is only modelled" in ota(*arguments).stdout


@pytest.mark.parametrize("side", ["sell", "buy"])
def test_on_btc_from_2019_resting_gains_28_basis_points(side):
    results, ways = measured(with_ranges("btc"), side, WIDE)
    assert len(results) > 100 and maker_share(results) >= 0.95
    assert lead(ways, "agent", "taking")[0] >= 28
    assert all(1 / each.promised_ratio >= each.plan.guarantee - 1e-9 for each in results if each.in_bounds)
