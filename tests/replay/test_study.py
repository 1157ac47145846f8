import csv
import json
from pathlib import Path

import numpy as np
import pytest

from agent.core.times import WEEK, parse_time
from replay.study import compare, paper, theory
from replay.study.run import run_study
from replay.synthetic import synthetic_history
from replay.tables import percent
from tests.support import config, ota, ota_json, shared
from tests.support.histories import real, walk

START = parse_time("2016-01-04")


@pytest.mark.parametrize("name", theory.RULES)
@pytest.mark.parametrize("distrust", [0, 0.5, 1])
def test_the_short_cut_over_record_highs_equals_the_engine(name, distrust):
    terms = config(
        f'horizon.start = 2016-01-04; strategy.name = "{name}"; strategy.distrust = {distrust}; '
        "position.min_order = 0; "
        'bounds.method = "fixed"; bounds.low = 353; bounds.high = 29305; prediction.method = "previous-max"'
    ).terms
    ratios = {result.start_us: result.ratio for result in compare.run_engine(terms, real("btc"))}
    cases = paper.instances(real("btc"), START, WEEK, WEEK)[:-1]
    assert len(cases) == 251
    for case in cases:
        reward, _ = paper.outcome(theory.RULES[name](353, 29305, case.previous_high, distrust), case)
        assert 1 / reward == pytest.approx(ratios[case.start_us], rel=1e-7)


def test_measured_worst_cases_lie_on_the_frontiers():
    for point in theory.frontier():
        assert point[-2:] == pytest.approx((point.robustness, point.consistency), rel=2e-3)


def test_the_same_seed_gives_the_same_numbers():
    first, again, other = (run_study(config().terms, walk(168 * 12), seed) for seed in (1, 1, 2))
    assert (first.experiments, first.comparison) == (again.experiments, again.comparison)
    assert first.experiments != other.experiments and first.comparison != other.comparison


def test_overlapping_horizons_teach_only_once_they_have_ended():
    cases = paper.instances(walk(168 * 30), 0, WEEK, WEEK * 3 // 7)
    rewards = np.random.default_rng(0).random((len(cases), 21))
    changed = rewards.copy()
    changed[20, 3] = 1000
    same = paper._learned(rewards, cases, WEEK, 0) == paper._learned(changed, cases, WEEK, 0)
    assert same[:20].all() and same[21:23].all() and not same[23:].all()


def test_the_intervals_are_paired_and_hold_their_estimate():
    rows = run_study(config().terms, synthetic_history(weeks=60), 0).comparison
    assert {row.period for row in rows} >= {"all", "2024", "2025"}
    for row in (row for row in rows if row.period == "all"):
        assert row.mean_difference_low <= row.mean_difference <= row.mean_difference_high
        assert (row.mean_difference_high == row.mean_difference_low) == (row.rule == "TWAP")


def test_too_short_a_history_is_refused():
    assert "needs 4 horizons" in ota("study", shared("layouts/binance_futures_klines.csv"), status=2).stderr


def test_the_study_in_a_browser(page):
    numbers = ota_json("study", "--out", "out")
    assert numbers["synthetic"] and numbers == json.loads(Path("out/study.json").read_text())
    rows = list(csv.DictReader(Path("out/comparison.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["mean"]) for row in rows] == [row["mean"] for row in numbers["comparison"]]
    page.goto(Path("out/report.html").rename("alone.html").absolute().as_uri())
    widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
    assert len(widths) == len(list(Path("out").glob("*.png"))) == 6 and min(widths) > 500
    guarded, twap = (next(row for row in numbers["comparison"] if row["rule"] == name) for name in ("guarded", "TWAP"))
    assert 0.5 < twap["expected"] != guarded["expected"]
    for words in ("SYNTHETIC", "hindsight", "TWAP", "1.35", percent(guarded["mean_share"]), percent(twap["expected"])):
        assert words in page.inner_text("body")


def test_the_replay_report_in_a_browser(page):
    history, name = walk(168 * 4), "<img src=x onerror=alert(1)>.csv"
    Path(name).write_text(
        "time,close\n" + "".join(f"{t + START},{p}\n" for t, p in zip(history.times_us, history.prices, strict=True))
    )
    horizons = ota_json("replay", name, "--broker", "none", "--report", "report.html")["horizons"]
    page.goto(Path("report.html").absolute().as_uri())
    assert name in page.inner_text("h1") and page.locator("img").count() == 0
    page.click("#later")
    assert f"{percent(1 / horizons[1]['ratio'])} of what the best price" in page.inner_text("#outcome")
    assert page.locator("circle.order").count() == page.locator("#orders tr").count() == horizons[1]["orders"]
    assert (page.locator(".bound").count(), page.locator(".prediction").count()) == (2, 1)


def test_plan_draws_the_ladder():
    ota("plan", "--low", 100, "--high", 150, "--prediction", 125, "--plot", "ladder.svg")
    assert "share converted" in Path("ladder.svg").read_text()
