"""A user's own forecasts, and what a replay says when it did something unexpected."""

from pathlib import Path

import pytest

from agent.core.times import HOUR, SECOND, WEEK
from replay import backtest
from replay.run import replay_now
from tests.support import config, ota, ota_json
from tests.support.histories import real, walk

WALK = walk(168 * 4)
RELATIVE = {"bounds": {"method": "relative", "low": 0.5, "high": 2}}
REPLAY = ("replay", "--broker", "none")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def used(*forecasts, history=WALK):
    times, values = zip(*forecasts, strict=True)
    result = backtest(history, RELATIVE, predictions=([time / SECOND for time in times], values))
    return result.horizons["prediction"].to_list()


def test_each_serves_the_first_horizon_that_opens_at_or_after_its_time():
    assert used((0, 101), (WEEK + 1, 103)) == [101, None, 103, None]
    assert used((WEEK, 102), (WEEK - HOUR, 101), (9 * WEEK, 104)) == [None, 102, None, None]


def test_a_horizon_that_never_opens_uses_up_none():
    kept = (WALK.times_us < WEEK) | (WALK.times_us >= 2 * WEEK)
    assert used((WEEK, 102), history=type(WALK)(WALK.times_us[kept], WALK.prices[kept], "holed")) == [None, 102, None]


@pytest.mark.parametrize("side", ["sell", "buy"])
@pytest.mark.parametrize(
    "strategy",
    [
        {"name": "one-way", "distrust": 0.2},
        {"name": "one-way"},
        {"name": "one-max"},
        {"name": "guarded", "tolerance": 0.02},
    ],
)
def test_with_exact_forecasts_every_week_inside_its_bounds_keeps_the_consistency(strategy, side):
    settings = {"strategy": strategy, "position": {"side": side, "quantity": 1000}}
    weeks = backtest(real("gemini"), settings).horizons
    told = backtest(real("gemini"), settings, predictions=weeks.select("start", value="best_price")).horizons
    inside = told.filter("in_bounds")
    assert len(inside) > 270 and inside["prediction"].equals(inside["best_price"])
    assert (inside["ratio"] <= inside["consistency"] + 1e-9).all()
    assert (inside["consistency"] < inside["robustness"]).mean() > 0.9


def test_the_command_reads_them_in_the_zone_of_the_prices():
    """Read as UTC, the second would be known an hour before the week that it was made in."""
    rows = "".join(f"2024-01-{day:02} 00:00,{100 + day}\n" for day in range(1, 29))
    Path("prices.csv").write_text(f"time,close\n{rows}")
    Path("own.csv").write_text("time,value,model\n2024-01-01 00:00,107,7\n2024-01-08 04:00,121,7\n")
    flags = ("--predictions", "own.csv", "--timezone", "America/New_York", "--set", "bounds.method=relative")
    done = ota_json(*REPLAY, "prices.csv", *flags)
    assert [week["prediction"] for week in done["horizons"]] == [107, None, 121, None]
    assert done["warnings"][0].startswith("2 of the 4 weeks had no forecast")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,value\n2024-01-01,abc\n2024-01-08,5\n", "own.csv, line 2"),
        ("time,value\n2024-01-01,-5\n", "own.csv, line 2"),
        ("time,a,b\n2024-01-01,5,6\n", "2 (a), 3 (b). Choose one with --prediction-column"),
        ("", "own.csv"),
    ],
)
def test_a_bad_file_is_refused_without_advice_that_is_for_the_prices(text, cause):
    Path("own.csv").write_text(text)
    said = ota(*REPLAY, "--predictions", "own.csv", status=2).stderr
    assert cause in said and "--price-column" not in said


def test_a_replay_says_when_it_had_no_forecasts_or_did_not_use_them():
    assert "There were no forecasts" in ota(*REPLAY, "--set", "prediction.method=mqtt").stdout
    (unused,) = backtest(WALK, {"strategy": {"name": "guarded"}}, predictions=([0], [100])).warnings
    assert "guarded needs [strategy] tolerance" in unused
    assert "distrust is 1" in backtest(WALK, {"strategy.distrust": 1}, predictions=([0], [100])).warnings[0]
    returns = backtest(WALK, predictions=([week * WEEK / SECOND for week in range(4)], [0.05] * 4))
    assert returns.warnings == ["4 forecasts lay outside the bounds, and were moved onto them. Each must be a price."]


@pytest.mark.parametrize("text", ["position.quantity = 1", 'position.side = "buy"; position.quantity = 100'])
def test_a_replay_says_when_its_orders_would_be_too_small_and_its_advice_works(text):
    text += '; market.venue = "bitstamp"; strategy.name = "guarded"'
    done = replay_now(config(text), WALK)
    assert (
        f"of the {len(done.orders)} orders would be under the minimum of bitstamp, which is 10 USD" in done.warnings[0]
    )
    assert 'set min_notional = "10" under [market]' in done.warnings[0]
    assert replay_now(config(f'{text}; market.min_notional = "10"'), WALK).warnings == []


def test_a_replay_says_how_much_went_at_the_first_price():
    result = backtest(real("btc"))
    assert result.document["first_share"] == pytest.approx(0.58, abs=0.005)
    assert "In the median week, 58% of the position went at the first price." in str(result)
