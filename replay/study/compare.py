"""Our rules, run by the engine without hindsight, against the simple ways to convert."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from agent.core.engine import Engine
from agent.core.outputs import Result
from agent.core.terms import StrategyTerms, Terms
from agent.core.times import to_datetime
from agent.runtime.paces import own_pace
from replay.history import History

RESAMPLES, BLOCK = 1000, 4
SPLIT = 2019  # the first year that no setting was chosen on
DRIFTS = {"without drift": 1, "drift reversed": 2}
DRIFT_RULES = ("guarded", "one-way")
TWAP = "TWAP"
BASELINES = {TWAP: "twap_ratio", "at once": "at_once_ratio", "at the deadline": "at_deadline_ratio"}
RULES: dict[str, dict[str, Any]] = {
    "guarded": {"name": "guarded"},
    "one-way": {"name": "one-way"},
    "one-way, λ = 1": {"name": "one-way", "distrust": 1.0},
    "one-way, learned λ": {"name": "one-way", "distrust": "learn"},
    "one-max": {"name": "one-max"},
}
Floats = NDArray[np.float64]


class Row(NamedTuple):
    """Differences are from TWAP on the same horizons, each with a 95% interval."""

    market: str
    period: str
    rule: str
    horizons: int
    in_bounds: float
    promise: float  # the median share of the best price that was ensured
    mean: float
    p95: float
    worst: float
    mean_difference: float
    mean_difference_low: float
    mean_difference_high: float
    p95_difference: float
    p95_difference_low: float
    p95_difference_high: float
    proceeds_against_twap: float
    proceeds_low: float
    proceeds_high: float


def run_engine(terms: Terms, history: History) -> list[Result]:
    """The horizons that ran to their deadline."""
    engine = Engine(replace(terms, orders=replace(terms.orders, settlement="assumed")), pace=own_pace(terms.strategy))
    return [output for batch in history.batches() for output in engine.on_ticks(batch) if isinstance(output, Result)]


def run_rules(
    terms: Terms, history: History, names: Iterable[str], seed: int, advance: Callable[[], None]
) -> dict[str, list[Result]]:
    results = {}
    for name in names:
        own = terms.strategy if terms.strategy.name == name else StrategyTerms(**RULES[name], seed=seed)
        results[name] = run_engine(replace(terms, strategy=own), history)
        advance()
    return results


def less_drift(history: History, times: int) -> History:
    """The same returns, less `times` their average."""
    passed = (history.times_us - history.times_us[0]) / (history.times_us[-1] - history.times_us[0])
    return dataclasses.replace(
        history, prices=history.prices * (history.prices[0] / history.prices[-1]) ** (times * passed)
    )


def resamples(count: int, seed: int) -> NDArray[np.intp]:
    """Circular blocks of neighbouring horizons, since wild weeks come together."""
    block = max(1, min(BLOCK, count // 4))
    starts = np.random.default_rng(abs(seed)).integers(count, size=(RESAMPLES, -(-count // block), 1))
    return np.asarray((starts + np.arange(block)).reshape(RESAMPLES, -1)[:, :count] % count)


def _periods(results: Sequence[Result], by_year: bool) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    years = np.array([to_datetime(result.start_us).year for result in results])
    yield "all", years > 0
    if years.min() < SPLIT <= years.max():
        yield f"to {SPLIT - 1}", years < SPLIT
        yield f"from {SPLIT}", years >= SPLIT
    if by_year:
        for year in sorted(set(years.tolist())):
            yield str(year), years == year


def compare(market: str, results: dict[str, list[Result]], seed: int) -> list[Row]:
    """Every way pays the same proportional fee, so proceeds compare alike before and after it."""
    common = next(iter(results.values()))
    ratios = {name: np.array([result.ratio for result in own]) for name, own in results.items()}
    ratios |= {name: np.array([getattr(result, field) for result in common]) for name, field in BASELINES.items()}
    promises = {name: np.array([result.plan.guarantee for result in own]) for name, own in results.items()}
    promises |= {name: np.array([result.plan.low / result.plan.high for result in common]) for name in BASELINES}
    promises["at once"] = np.array([result.at_once_promise for result in common])
    perfect = np.array([float(result.proceeds) * result.ratio for result in common])
    inside, rows = np.array([result.in_bounds for result in common]), []
    for period, chosen in _periods(common, by_year=market not in DRIFTS):
        # The first row is the sample itself.
        picks = np.vstack([np.arange(chosen.sum()), resamples(int(chosen.sum()), seed)])
        measures = {name: _measures(own[chosen][picks], perfect[chosen][picks]) for name, own in ratios.items()}
        for name, (mean, p95, proceeds) in measures.items():
            twap_mean, twap_p95, twap_proceeds = measures[TWAP]
            against = (mean - twap_mean, p95 - twap_p95, proceeds / twap_proceeds - 1)
            numbers = [
                inside[chosen].mean(),
                np.median(promises[name][chosen]),
                mean[0],
                p95[0],
                ratios[name][chosen].max(),
            ]
            numbers += [value for each in against for value in (each[0], *np.percentile(each[1:], [2.5, 97.5]))]
            rows.append(Row(market, period, name, int(chosen.sum()), *map(float, numbers)))
    return rows


def _measures(ratios: Floats, perfect: Floats) -> tuple[Floats, Floats, Floats]:
    return ratios.mean(axis=1), np.percentile(ratios, 95, axis=1), (perfect / ratios).sum(axis=1)
