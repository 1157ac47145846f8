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
from agent.plumbing.notices import warn
from replay.baselines import BASELINES as BASELINES
from replay.baselines import BLOCK as BLOCK
from replay.baselines import RESAMPLES as RESAMPLES
from replay.baselines import TWAP as TWAP
from replay.baselines import Against, Standing, Yardstick, baseline, own_method, standing
from replay.baselines import Floats as Floats
from replay.baselines import resamples as resamples
from replay.history import History
from replay.own_class import CountedCalls

SPLIT = 2019  # the first year that no setting was chosen on
DRIFTS = {"without drift": 1, "drift reversed": 2}
DRIFT_RULES = ("guarded", "one-way")
RULES: dict[str, dict[str, Any]] = {
    "guarded": {"name": "guarded"},
    "one-way": {"name": "one-way"},
    "one-way, λ = 1": {"name": "one-way", "distrust": 1.0},
    "one-way, learned λ": {"name": "one-way", "distrust": "learn"},
    "one-max": {"name": "one-max"},
}


class Row(NamedTuple):
    """One rule's figures in one market and period.

    Differences are from TWAP on the same horizons, each with a 95% interval.
    """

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


class FullRow(Row):
    """A row with the same results as shares of the best price.

    They are no part of the tuple, whose length is released.
    """

    figures: Standing
    against: Against

    def _asdict(self) -> dict[str, Any]:
        fields = super()._asdict()
        fields |= {
            name: value for name, value in self.figures._asdict().items() if name not in ("guarantee", "proceeds")
        }
        for name in ("mean_share", "low_share"):
            keys = (f"{name}_difference{end}" for end in ("", "_low", "_high"))
            fields |= zip(keys, getattr(self.against, name), strict=True)
        return fields


def run_engine(terms: Terms, history: History) -> list[Result]:
    """The horizons that ran to their deadline."""
    calls = CountedCalls.of(terms.strategy)
    engine = Engine(replace(terms, orders=replace(terms.orders, settlement="assumed")), pace=calls)
    results = [output for batch in history.batches() for output in engine.on_ticks(batch) if isinstance(output, Result)]
    for sentence in calls.verdict() if calls else ():
        warn(sentence)
    return results


def strategy_of(name: str, terms: Terms, seed: int) -> StrategyTerms:
    """The settings of a rule, which are the config's own if it names that rule."""
    return terms.strategy if terms.strategy.name == name else StrategyTerms(**RULES[name], seed=seed)


def run_rules(
    terms: Terms, history: History, names: Iterable[str], seed: int, advance: Callable[[], None]
) -> dict[str, list[Result]]:
    results = {}
    for name in names:
        results[name] = run_engine(replace(terms, strategy=strategy_of(name, terms, seed)), history)
        advance()
    return results


def less_drift(history: History, times: int) -> History:
    """The same returns, less `times` their average."""
    passed = (history.times_us - history.times_us[0]) / (history.times_us[-1] - history.times_us[0])
    return dataclasses.replace(
        history, prices=history.prices * (history.prices[0] / history.prices[-1]) ** (times * passed)
    )


def _periods(results: Sequence[Result], by_year: bool) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    years = np.array([to_datetime(result.start_us).year for result in results])
    yield "all", years > 0
    if years.min() < SPLIT <= years.max():
        yield f"to {SPLIT - 1}", years < SPLIT
        yield f"from {SPLIT}", years >= SPLIT
    if by_year:
        for year in sorted(set(years.tolist())):
            yield str(year), years == year


def compare(market: str, results: dict[str, list[Result]], seed: int) -> list[FullRow]:
    """The rows of every rule and simple way in one market.

    Every way pays the same proportional fee, so proceeds compare alike before and after it.
    """
    common = next(iter(results.values()))
    ways = {name: own_method(own) for name, own in results.items()} | {
        name: baseline(name, common) for name in BASELINES
    }
    inside, rows = np.array([result.in_bounds for result in common]), []
    for period, chosen in _periods(common, by_year=market not in DRIFTS):
        yardstick = Yardstick(ways[TWAP].only(chosen), seed)
        for name, whole in ways.items():
            way = whole.only(chosen)
            figures, against, ratios = standing(way), yardstick.against(way), way.ratios
            numbers = [inside[chosen].mean(), figures.guarantee, ratios.mean(), 1 / figures.low_share, ratios.max()]
            numbers += [*against.mean, *against.p95, *against.proceeds]
            rows.append(row := FullRow._make([market, period, name, len(ratios), *map(float, numbers)]))
            row.figures, row.against = figures, against
    return rows
