"""A user's own strategy or pace: what it is shown, what becomes of its answers, and how it is passed."""

import copy
import json
import math
import pickle
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from agent.config import load_config
from agent.core.errors import InputError
from agent.core.times import DAY, MINUTE, WEEK
from agent.strategy import View, one_way
from replay import backtest, compare
from replay.history import History
from replay.tables import percent
from tests.support import ROOT, config, doc_block, ota, ota_json, write_config
from tests.support.histories import real, walk

FIXED = {"bounds": {"method": "fixed", "low": 80, "high": 125}, "prediction.method": "none"}
RULES = """
class Even:
    def __init__(self, speed=1, **others):
        self.speed = speed
        open("arguments", "w").write(repr(others))

    def target(self, view):
        return self.speed * view.elapsed

class Broken:
    def target(self, view):
        return view.price / 0
"""


class Spy:
    def __init__(self, answer=lambda view: 0):
        self.views, self.answer = [], answer

    def target(self, view):
        self.views.append(view)
        return self.answer(view)


@dataclass
class Even:
    speed: float = 1

    def target(self, view):
        return self.speed * view.elapsed


def week(*prices):
    """One horizon, with a price each day."""
    return History(np.append(DAY * np.arange(len(prices)), WEEK), np.array([*prices, prices[-1]], float), "a week")


def orders_of(prices, strategy, **settings):
    result = backtest(prices, {**FIXED, "horizon.repeat": False, "strategy.name": strategy, **settings})
    return result.orders.select("reason", "quantity", "price").rows()


def test_no_guard_makes_it_convert_not_even_above_the_bounds():
    assert orders_of(week(100, 124, 140, 70, 90), Spy()) == [("deadline", 1, 90)]
    assert orders_of(week(100, 124, 90), "guarded", **{"strategy.pace": Spy()})[0][0] == "threshold"


def test_no_guard_holds_it_back():
    assert orders_of(week(81, 124), Spy(lambda view: 1)) == [("pace", 1, 81)]


@pytest.mark.parametrize(("answer", "first"), [(7, 1), (math.inf, 1), (np.float32(0.5), 0.5), (True, 1)])
@pytest.mark.filterwarnings("ignore")
def test_it_never_converts_more_than_the_position(answer, first):
    orders = orders_of(week(100, 110, 90), Spy(lambda view: answer))
    assert orders[0] == ("pace", first, 100) and sum(order[1] for order in orders) == 1


@pytest.mark.parametrize("answer", [-1, -math.inf, 0.0001])
def test_an_answer_that_is_no_share_worth_an_order_means_waiting(answer):
    assert orders_of(week(100, 110, 90), Spy(lambda view: answer)) == [("deadline", 1, 90)]


def test_it_is_credited_only_with_what_the_bounds_ensure():
    result = backtest(week(100, 130, 90), {**FIXED, "horizon.repeat": False, "strategy.name": Even})
    (horizon,) = result.horizons.rows(named=True)
    assert horizon["guarantee"] == pytest.approx(80 / 125) == horizon["guarantee_if_right"]
    assert not horizon["in_bounds"] and "no better than for converting evenly" in str(result)


@pytest.mark.parametrize("side", ["sell", "buy"])
def test_the_papers_rule_as_a_class_converts_as_ours_does(side):
    """That takes the bounds, the prediction and every price."""
    rule = Spy(lambda view: one_way(view.low, view.high, view.prediction, 0.9).sold(view.price))
    prices, settings = walk(6 * 2016, 5 * MINUTE, 0.002), {"position.side": side}
    theirs, ours = (backtest(prices, {**settings, "strategy.name": name}) for name in (rule, "one-way"))
    assert len(rule.views) > len(prices) / 2 and rule.views[-1].prediction
    whole = pl.col("horizon_start") > ours.orders["horizon_start"][0]  # without a prediction, ours has no distrust
    theirs, ours = (each.orders.filter(whole).select("time", "quantity") for each in (theirs, ours))
    assert theirs["time"].equals(ours["time"]) and len(ours) > 30
    assert theirs["quantity"].to_list() == pytest.approx(ours["quantity"].to_list(), abs=2e-8)


@pytest.mark.parametrize("key", ["strategy.name", "strategy.pace"])
@pytest.mark.parametrize("side", ["sell", "buy"])
def test_both_kinds_see_the_bounds_and_the_users_forecast(key, side):
    spy, settings = Spy(), {"bounds": FIXED["bounds"], "strategy.name": "guarded", "position.side": side}
    backtest(week(100, 101), {**settings, "horizon.repeat": False, key: spy}, predictions=([0], [104]))
    view = spy.views[0]
    wanted = (100, 80, 125, 104) if side == "sell" else (1 / 100, 1 / 125, 1 / 80, 1 / 104)
    assert (view.price, view.low, view.high, view.prediction) == wanted


def test_a_view_is_still_a_tuple_of_seven():
    view = View(1, 2, 3, 0.4, 0.5, 6, 7, low=0.8, high=9, prediction=5)
    assert tuple(view) == (1, 2, 3, 0.4, 0.5, 6, 7) == View(*view)
    for other in (view._replace(price=2), copy.deepcopy(view), pickle.loads(pickle.dumps(view))):
        assert (other.low, other.high, other.prediction, other.best) == (0.8, 9, 5, 3)
    assert "high=9" in repr(view)


@pytest.mark.parametrize(
    "settings",
    [
        {"orders": {"settlement": "confirmed", "resting": True}, "market": {"fee": "0.8%", "maker_fee": "0.4%"}},
        {"orders": {"max_order": "0.05", "min_gap": "2h"}},
        {"orders.settlement": "confirmed", "paper.partial_chance": 0.5},
        {"position": {"limit_price": 104, "carry": True}},
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_it_keeps_to_the_owners_other_settings(settings):
    result = backtest(walk(8 * 2016 + 1, 5 * MINUTE, 0.001, seed=3), {"strategy.name": Even(2), **settings})
    horizons, orders = result.horizons, result.orders
    assert horizons["converted"].sum() + horizons["unconverted"][-1] == pytest.approx(len(horizons))
    assert (orders["reason"] == "pace").mean() > 0.9 and "threshold" not in orders["reason"]
    if "position" in settings:
        assert orders["price"].min() >= 104 and horizons["carried_in"].max() > 0
    assert orders["quantity"].max() <= float(settings.get("orders", {}).get("max_order", 9))


@pytest.mark.parametrize(
    "keys",
    [
        'strategy.name = "Even"; strategy.file = "rules.py"',
        'strategy.name = "guarded"; strategy.distrust = 0; strategy.pace = "Even"; strategy.pace_file = "rules.py"',
    ],
)
def test_both_kinds_take_parameters_from_a_config_in_another_folder(keys):
    Path("own").mkdir()
    Path("own/rules.py").write_text(RULES)
    write_config(f'{keys}; strategy.parameters = {{ speed = 0.5, steps = [1, 2.5], label = "a" }}', "own/c.toml")

    def at_deadline(*flags):
        ota("replay", "--config=own/c.toml", "--broker=none", "--orders=o.jsonl", *flags)
        orders = map(json.loads, Path("o.jsonl").read_text().splitlines())
        return next(float(order["quantity"]) for order in orders if order["reason"] == "deadline")

    assert at_deadline() == pytest.approx(0.5, abs=0.01)
    assert Path("arguments").read_text() == "{'label': 'a', 'steps': [1, 2.5]}"
    flags = "--set=strategy.parameters.speed=0.25", "--set=strategy.parameters.label=b c"
    assert at_deadline(*flags) == pytest.approx(0.75, abs=0.01) and "'b c'" in Path("arguments").read_text()
    assert at_deadline("--set=strategy.parameters={speed=0.1}") == pytest.approx(0.9, abs=0.01)


def test_a_class_of_an_installed_module_and_one_that_is_passed_take_parameters():
    for name in (f"{__name__}:Even", Even):
        orders = orders_of(week(100, 101, 102), name, **{"strategy.parameters.speed": np.float64(3.5)})
        assert orders == [("pace", 0.5, 101), ("pace", 0.5, 102)]


@pytest.mark.parametrize(
    ("settings", "problem"),
    [
        ({"strategy.name": "MyRule"}, "is not one of: guarded, one-max, one-way. For a class of your own"),
        ({"strategy": {"name": "Odd", "file": "rules.py"}}, "has no class of that name. It has Even, Broken"),
        ({"strategy": {"name": "Odd", "file": "lost.py"}}, "cannot read the strategy in"),
        ({"strategy.name": "no_such_module:Odd"}, "cannot load the strategy no_such_module:Odd: ModuleNotFound"),
        ({"strategy.name": lambda view: 1}, r"a class or an object with a method target\(view\)"),
        ({"strategy.name": Even, "strategy.parameters.sped": 1}, "unexpected keyword argument 'sped'"),
        ({"strategy.name": Even(), "strategy.parameters.speed": 1}, "an object has been made already"),
        ({"strategy.name": Even, "strategy.parameters": 3}, "it must be a table"),
        ({"strategy.name": Even, "strategy.parameters": {"a b": 1}}, "cannot be the name of a Python argument"),
        ({"strategy.name": Even, "strategy.parameters.speed": {1, 2}}, "each must be a number, text"),
        ({"strategy.name": Even, "strategy.distrust": "learn"}, "no distrust to learn"),
        ({"strategy.name": Even, "position.target": 50}, "does not go with position.target"),
    ],
)
def test_a_mistake_is_named(settings, problem):
    Path("rules.py").write_text(RULES)
    with pytest.raises(InputError, match=problem):
        backtest(week(100, 101), settings)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"strategy.name": Even, "strategy.pace": "twap"}, "pace"),
        ({"strategy.name": Even, "strategy.distrust": 0.3}, "distrust"),
        ({"strategy.name": Even, "strategy.max_robustness": 1.1}, "max_robustness"),
        ({"strategy.name": "guarded", "strategy.parameters.speed": 1}, "parameters"),
        ({"strategy.name": "guarded", "strategy.file": "rules.py"}, "file"),
        ({"strategy.pace": Even()}, "pace"),
    ],
)
def test_a_key_without_effect_is_warned_of(settings, key):
    with pytest.warns(UserWarning, match=rf"\[strategy\] {key} is ignored"):
        backtest(week(100, 101), settings)


@pytest.mark.parametrize("command", [["replay"], ["compare", "--vary=market.fee=0,0.001"]])
@pytest.mark.parametrize(
    "keys",
    [
        'strategy.name = "Broken"; strategy.file = "rules.py"',
        'strategy.name = "guarded"; strategy.pace = "Broken"; strategy.pace_file = "rules.py"',
    ],
)
def test_a_class_that_raises_at_every_call_fails_and_prints_no_table(keys, command):
    Path("rules.py").write_text(RULES)
    write_config(f'{keys}; mqtt.url = "none"')
    done = ota(*command, status=2)
    assert "Broken failed at every call" in done.stderr and "(rules.py, line 12)" in done.stderr
    assert "TWAP" not in done.stdout


def test_a_class_that_returns_nothing_fails_and_one_that_sometimes_raises_is_warned_of():
    with pytest.raises(InputError, match="target must take a view and return a number"):
        orders_of(week(100, 101), Spy(lambda view: None))
    with pytest.warns(UserWarning) as said:
        orders_of(week(100, 101, 102), Spy(lambda view: 0.1 / (view.price - 101)))
    assert any("failed at 1 of its 3 calls" in str(each.message) for each in said)


@pytest.mark.parametrize(
    ("answer", "words"), [(lambda view: math.nan, "NaN"), (lambda view: sys.exit(3), "SystemExit")]
)
def test_a_strategy_that_only_answers_nan_or_exits_fails_too(answer, words):
    with pytest.raises(InputError, match=f"failed at every call.*{words}"):
        orders_of(week(100, 101), Spy(answer))


def test_a_share_over_one_is_warned_of_since_it_may_be_a_percentage():
    with pytest.warns(UserWarning) as said:
        assert orders_of(week(100, 101, 102), Spy(lambda view: 100 * view.elapsed)) == [("pace", 1, 101)]
    assert any("answered as much as 14.3, which counted as 1" in str(each.message) for each in said)


@pytest.mark.filterwarnings("ignore")
def test_a_failed_call_does_not_keep_a_resting_slice_from_crossing():
    resting = {"orders": {"settlement": "confirmed", "resting": True}, "market": {"fee": "0.8%", "maker_fee": "0.4%"}}
    falling = History(5 * MINUTE * np.arange(2017), np.linspace(110, 100, 2017), "a week in which nobody buys")
    failing = Spy(lambda view: 0.5 if len(failing.views) == 1 else 1 / 0)
    result = backtest(falling, {**FIXED, "horizon.repeat": False, "strategy.name": failing, **resting})
    assert result.orders.filter(~pl.col("post_only")).select("reason", "quantity").row(0) == ("pace", 0.5)


def test_the_plan_shows_no_ladder_for_it():
    Path("rules.py").write_text(RULES)
    write_config('strategy.name = "Even"; strategy.file = "rules.py"')
    plan = ota_json("plan", "--low=80", "--high=125", "--price=100")
    assert (plan["guarantee"], plan["ladder"], plan["beats_twap"]) == (pytest.approx(0.64), [], False)
    assert "Your strategy decides" in ota("plan").stdout
    assert "are for our strategies" in ota("plan", "--guarantee=0.9", status=2).stderr


def test_compare_gives_the_rows_of_the_command_for_each_asset():
    assets = {name: walk(168 * 10, seed=seed) for seed, name in enumerate(["BTC", "ETH"])}
    lines = (f"{1_700_000_000 + 3600 * hour},{price!r}\n" for hour, price in enumerate(assets["ETH"].prices.tolist()))
    Path("eth.csv").write_text("time,close\n" + "".join(lines))
    prices = {"BTC": (1_700_000_000 + assets["BTC"].times_us // 10**6, assets["BTC"].prices), "ETH": "eth.csv"}
    rows = compare(prices, {"strategy.name": ["guarded", "one-way"]}, {"market.fee": "0.4%"})
    wanted = ota_json("compare", "eth.csv", "--vary=strategy.name=guarded,one-way", "--set=market.fee=0.4%")["rows"]
    assert rows["asset"].to_list() == ["BTC"] * 3 + ["ETH"] * 3
    assert rows.filter(asset="ETH").drop("asset").rows(named=True) == wanted
    lead = rows["against_twap"][0]["proceeds"]
    assert lead["low"] < lead["value"] < lead["high"] and lead != wanted[0]["against_twap"]["proceeds"]


def test_compare_takes_the_shared_config_in_every_form():
    text, vary, prices = 'market.fee = "1%"; strategy.distrust = 0.5', {"horizon.length": ["3d"]}, {"a": walk(500)}
    forms = write_config(text), config(text), {"market.fee": 0.01, "strategy": {"distrust": 0.5}}
    first, *others = (compare(prices, vary, form) for form in forms)
    assert all(first.equals(other) for other in others) and first["horizons"][0] == 7
    assert not first.equals(compare(prices, vary))


def test_compare_names_objects_and_gives_each_run_an_unused_one():
    class Once:
        has_sold = False

        def target(self, view):
            self.has_sold, had_sold = True, self.has_sold
            return float(not had_sold)

    rows = compare({"a": walk(700), "b": walk(700)}, {"strategy.name": [Once(), Once(), Even(2), Even]})
    assert rows["name"].to_list()[:5] == ["name=Once", "name=Once 2", "name=Even(speed=2)", "name=Even", "TWAP"]
    assert rows.filter(asset="a").drop("asset").equals(rows.filter(asset="b").drop("asset"))
    varied = compare({"a": walk(700)}, {"strategy.parameters.speed": np.array([2, 1])}, {"strategy.name": Even})
    assert varied["proceeds"].to_list() == rows["proceeds"].to_list()[2:5]


def test_compare_takes_each_assets_forecasts():
    prices, told = {"a": week(100, 110, 90), "b": week(100, 110, 90)}, {"a": ([0], [110]), "b": ([0], [124])}
    settings = {"bounds": FIXED["bounds"], "horizon.repeat": False}
    rows = compare(prices, {"strategy.distrust": [0.1]}, settings, predictions=told)
    alone = [backtest(prices[name], settings | {"strategy.distrust": 0.1}, predictions=told[name]) for name in told]
    assert rows["mean"].to_list()[::2] == [each.horizons["ratio"][0] for each in alone]
    assert rows["mean"][0] != rows["mean"][2]


@pytest.mark.parametrize(
    ("prices", "vary", "problem"),
    [
        (walk(400), {"market.fee": [0]}, "prices must be a dictionary by asset"),
        ({"a": walk(400)}, {}, "say what to compare"),
        ({"a": walk(400)}, {"name": ["guarded"]}, "did you mean strategy.name"),
        ({"a": walk(400)}, {"strategy.name": []}, "has no value for strategy.name"),
        ({"a": walk(400)}, {"strategy.distrust": [2]}, "with distrust=2: .* between 0 and 1"),
        ({"a": walk(400)}, {"strategy.seed": range(201)}, "the limit is 200"),
        ({"a": walk(400), "b": "lost.csv"}, {"market.fee": [0]}, "^b: .*lost.csv"),
        ({"a": walk(400)}, {"strategy.name": [Spy(threading.Lock())]}, "cannot be copied"),
    ],
)
def test_compare_names_a_mistake(prices, vary, problem):
    with pytest.raises(InputError, match=problem):
        compare(prices, vary)


def test_the_manuals_rule_gives_the_manuals_table(monkeypatch):
    page = "docs/manual/4-backtesting.md"
    Path("k_max.py").write_text(code := doc_block(page, "class KMax"))
    assert len(code.splitlines()) <= 20
    Path("config.toml").write_text(doc_block(page, 'file = "k_max.py"'))
    assert load_config().strategy.parameters == '{"parts": 10}'
    assert ota_json("replay", "--broker", "none")["warnings"] == []
    monkeypatch.syspath_prepend(".")
    monkeypatch.delitem(sys.modules, "k_max", raising=False)
    names = {"btc": real("btc"), "eth": real("eth")}
    exec(doc_block(page, "from k_max import"), names)
    for row in names["rows"].iter_rows(named=True):
        way = f"`{row['name'][5:]}`" if row["settings"] else row["name"]
        shares = " | ".join(percent(row[name]) for name in ("guarantee", "mean_share", "low_share"))
        lead = f"{row['against_twap']['proceeds']['value']:+.2%}".replace("-", "−") if row["settings"] else "the"
        assert f"| {row['asset']} | {way} | {shares} | {lead} " in (ROOT / page).read_text()
