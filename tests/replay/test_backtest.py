"""`replay.backtest` gives what the command gives, from whatever holds the prices."""

import json
import subprocess
import sys
import warnings
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

from agent.core.errors import InputError
from agent.core.times import iso, to_us
from replay import backtest
from tests.support import config, doc_block, ota_json, write_config
from tests.support.histories import walk

PRICES = (400 * walk(12 * 168 * 5, deviation=0.002).prices).round(2)
SECONDS = 1_704_067_200 + 300 * np.arange(len(PRICES))
INDEX = pd.to_datetime(SECONDS, unit="s", utc=True)
SERIES = pd.Series(PRICES, INDEX)
GUARDED = {"strategy": {"name": "guarded"}}


def saved(series=SERIES, name="prices.csv"):
    series.rename("price").rename_axis("time").to_csv(name)
    return name


def as_json(frame):
    return [
        {name: iso(to_us(value)) if isinstance(value, datetime) else value for name, value in row.items()}
        for row in frame.to_dicts()
    ]


def same(one, other):
    return one.replay.orders == other.replay.orders and one.document["horizons"] == other.document["horizons"]


@pytest.mark.parametrize(
    "text",
    ["", 'strategy.name = "guarded"; position.side = "buy"; position.quantity = 900; orders.settlement = "confirmed"'],
)
def test_it_gives_exactly_the_commands_results(text):
    """The command runs with its embedded broker, as it does by default."""
    path = write_config(f"market.fee = 0.001; {text}")
    command = ota_json("replay", saved(), "--orders", "orders.jsonl")
    result = backtest("prices.csv", path)
    assert result.document == command and result.summary == command["summary"]
    assert as_json(result.horizons) == command["horizons"]
    amounts = ("quantity", "cumulative_quantity", "price", "limit_price")
    orders = map(json.loads, Path("orders.jsonl").read_text().splitlines())
    assert as_json(result.orders) == [
        order | {name: order[name] and float(order[name]) for name in amounts} for order in orders
    ]
    assert same(result, backtest(SERIES, config(f"market.fee = 0.001; {text}")))


BARS = {"Open": PRICES + 1, "High": PRICES + 9, "Low": PRICES - 9, "Close": PRICES, "Volume": 5}
HOLDERS = {
    "a zone-less Series": lambda: {"prices": SERIES.tz_localize(None)},
    "a Series in another zone": lambda: {"prices": SERIES.tz_convert("America/New_York").rename("BTC")},
    "local times": lambda: {"prices": SERIES.tz_convert("Asia/Tokyo").tz_localize(None), "timezone": "Asia/Tokyo"},
    "an index of seconds": lambda: {"prices": pd.Series(PRICES, SECONDS)},
    "an index of text": lambda: {"prices": pd.Series(PRICES, INDEX.astype(str))},
    "an index of periods": lambda: {"prices": SERIES.tz_localize(None).to_period("5min")},
    "nullable floats": lambda: {"prices": SERIES.astype("Float64")},
    "objects": lambda: {"prices": SERIES.astype(object)},
    "newest first": lambda: {"prices": SERIES[::-1]},
    "shuffled": lambda: {"prices": SERIES.sample(frac=1, random_state=0)},
    "bars": lambda: {"prices": pd.DataFrame(BARS, INDEX)},
    "bars with two rows of names": lambda: {
        "prices": pd.concat({"X": pd.DataFrame(BARS, INDEX)}, axis=1).swaplevel(axis=1)
    },
    "a column of times": lambda: {"prices": pd.DataFrame({"date": INDEX, **BARS}).sample(frac=1, random_state=0)},
    "a chosen column": lambda: {"prices": pd.DataFrame({"a": PRICES * 2, "b": PRICES}, INDEX), "price_column": "b"},
    "polars": lambda: {
        "prices": pl.DataFrame({"time": SECONDS.astype("datetime64[s]").astype("datetime64[ms]"), **BARS})
    },
    "lazy polars": lambda: {"prices": pl.LazyFrame({"timestamp": SECONDS, "close": PRICES})},
    "polars Series": lambda: {"prices": pl.Series(PRICES), "times": pl.Series(SECONDS)},
    "arrays": lambda: {"prices": PRICES, "times": SECONDS},
    "milliseconds": lambda: {"prices": PRICES, "times": 1000.0 * SECONDS},
    "NumPy's times": lambda: {"prices": PRICES, "times": SECONDS.astype("datetime64[s]")},
    "lists": lambda: {"prices": PRICES.tolist(), "times": INDEX.to_pydatetime().tolist()},
    "a dictionary": lambda: {"prices": SERIES.to_dict()},
    "a list of paths": lambda: {"prices": [Path(saved(SERIES[:999], "a.csv")), saved(SERIES[999:], "b.csv")]},
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_holder_of_prices_gives_the_same(holder):
    assert same(backtest(config=GUARDED, **HOLDERS[holder]()), backtest(saved(), GUARDED))


def test_gaps_are_skipped_and_counted_as_in_a_file():
    holed = SERIES.mask(np.arange(len(SERIES)) % 7 == 3)
    of_file = backtest(saved(holed))
    for prices in (holed, holed.astype("Float64"), holed.astype("Float64").astype(object)):
        result = backtest(prices)
        assert same(result, of_file) and result.document["notes"] == of_file.document["notes"]
    assert "rows skipped: 1,440" in str(of_file)


def test_seconds_may_count_from_zero_and_the_input_is_left_alone():
    prices, times = PRICES[::-1].copy(), (SECONDS - SECONDS[0])[::-1].copy()
    assert backtest(prices, times=times).horizons["ratio"].equals(backtest(SERIES).horizons["ratio"])
    assert (prices == PRICES[::-1]).all() and prices.flags.writeable


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"prices": PRICES}, "there are no times"),
        ({"prices": pd.Series(PRICES)}, "there are no times"),
        ({"prices": PRICES, "times": SECONDS[1:]}, "differ in length: 10,079 and 10,080"),
        ({"prices": np.ones((3, 2)), "times": [1, 2, 3]}, r"shape \(3, 2\)"),
        ({"prices": SERIES[:0]}, "no rows of prices"),
        ({"prices": SERIES * np.nan}, "no row has a price"),
        ({"prices": -SERIES}, "prices, row 1: the price .* is damaged"),
        ({"prices": SERIES * np.inf}, "prices, row 1: the price .* is damaged"),
        ({"prices": pd.Series([1.0, 2.0], pd.to_datetime(["2024-01-01", None]))}, "row 2: it has a price but no time"),
        ({"prices": pd.DataFrame({"a": PRICES, "b": PRICES * 2}, INDEX)}, "with price_column="),
        ({"prices": pd.Series([1.0, 2.0], ["01/02/2024", "01/03/2024"])}, 'date_order="dmy"'),
        ({"prices": SERIES, "date_order": "day"}, "date_order must be one of"),
        ({"prices": "missing.csv"}, "cannot read missing.csv"),
        ({"prices": "btc-2015-2020"}, "ota fetch btc-2015-2020"),
        ({"prices": SERIES, "config": {"strategy": {"nam": "guarded"}}}, "did you mean name"),
        ({"prices": SERIES, "config": 3}, "config must be a dictionary"),
        ({"prices": SERIES, "predictions": [1.0, 2.0, 3.0]}, "predictions: there are no times"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        backtest(**arguments)


def test_the_config_takes_what_a_notebook_holds():
    written = {
        "strategy.distrust": np.float64(0.5),
        "horizon": {"start": INDEX[300], "length": pd.Timedelta("7D"), "end": None},
        "position": {"quantity": np.int64(2)},
    }
    typed = config(f"strategy.distrust = 0.5; horizon.start = {INDEX[300].isoformat()}; position.quantity = 2")
    write_config('strategy.name = "one-max"')  # which a function must not pick up from the working folder
    assert same(backtest(SERIES, written), backtest(SERIES, typed))
    assert backtest(SERIES).document["strategy"] == "one-way"


def test_the_commands_warnings_become_pythons():
    with pytest.warns(UserWarning, match="tolerance is ignored"):
        backtest(SERIES, {"strategy": {"tolerance": 0.05}})
    with pytest.warns(UserWarning, match="Give yours with predictions="):
        backtest(SERIES, {"prediction": {"method": "mqtt"}})
    with warnings.catch_warnings(action="error"):
        assert backtest(SERIES).warnings == []


async def test_it_runs_inside_an_event_loop_and_uses_no_broker():
    assert same(backtest(SERIES, {"mqtt": {"url": "mqtt://127.0.0.1:1"}}), backtest(SERIES))


def test_it_needs_no_pandas_and_loads_nothing_heavy_until_it_is_called():
    code = (
        "import sys; sys.modules['pandas'] = None; from replay import backtest; assert 'polars' not in sys.modules; "
        "print(len(backtest([5.0, 6.0, 7.0], times=[0, 60, 120]).horizons))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "1\n"


def test_without_a_horizon_the_frames_are_empty_and_keep_their_columns():
    late, usual = backtest(SERIES, {"horizon": {"start": "2030-01-01"}}), backtest(SERIES)
    assert late.horizons.is_empty() and late.horizons.schema == usual.horizons.schema
    assert late.orders.is_empty() and late.orders.schema == usual.orders.schema
    assert "No horizon opened" in str(late)
    with pytest.raises(ValueError, match="nothing to plot"):
        late.plot()


def test_the_plots_show_the_results():
    result = backtest(SERIES, GUARDED)
    figure = result.plot()
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx((100 / result.horizons["ratio"]).to_list())
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert len(result.plot(-1).axes[0].collections[0].get_offsets()) == result.horizons["orders"][-1]


@pytest.mark.filterwarnings("ignore:1 of the 52 weeks had no forecast")
def test_the_page_goes_from_a_series_to_a_plot(capsys):
    names = {}
    for marker in ("import backtest", "result.plot(", "predictions=forecasts"):
        exec(doc_block("docs/manual/4-backtesting.md", marker), names)
    assert Path("backtest.png").read_bytes().startswith(b"\x89PNG")
    assert names["told"].horizons["prediction"].null_count() == 1
    assert doc_block("docs/manual/4-backtesting.md", "this agent (guarded)").strip("\n") in capsys.readouterr().out


def test_a_fee_that_is_included_is_not_taken_off_the_coins_again():
    result = backtest(SERIES, {"position": {"side": "buy", "quantity": 100, "fee_included": True}, "market.fee": 0.01})
    bought = (result.orders["quantity"] / result.orders["price"]).sum()
    assert result.shares["proceeds"][0] == pytest.approx(bought) and result.orders["quantity"].sum() < 5 * 99.01
