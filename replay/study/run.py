"""The whole study, from a history to its results."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from agent.core.errors import InputError
from agent.core.outputs import Result
from agent.core.schedule import make_schedule
from agent.core.terms import Terms
from replay.history import History
from replay.study import compare, paper
from replay.study.claims import Claim, judge
from replay.study.terms import studied_terms
from replay.study.theory import RULES, FrontierPoint, frontier

FEWEST, MOST = 4, 10_000  # horizons
AS_IT_WAS = "as it was"


class Study(NamedTuple):
    """All the results of a study."""

    history: History
    terms: Terms
    length_us: int
    seed: int
    frontier: list[FrontierPoint]
    experiments: paper.Experiments
    claims: list[Claim]
    results: dict[str, list[Result]]
    comparison: list[compare.FullRow]


def run_study(
    terms: Terms, history: History, seed: int, progress: Callable[[float], None] = lambda share: None
) -> Study:
    terms = studied_terms(terms)
    schedule = make_schedule(terms.horizon, int(history.times_us[0]))
    start_us, length_us = schedule.first_start_us, schedule.usual_length_us
    last_us = int(history.times_us[-1])
    if (last_us - start_us) // length_us > MOST:  # the paper's experiments leave no gaps, even where windows do
        raise InputError(f"a study takes at most {MOST:,} horizons; choose a later --start or longer horizons")
    count = len(paper.instances(history, start_us, length_us, length_us))
    if (count := min(count, schedule.count_between(start_us, last_us) + 1)) < FEWEST:
        raise InputError(
            f"a study needs {FEWEST} horizons of several prices after the first, and this history has {count}"
        )
    steps, total = (
        itertools.count(1),
        len(RULES) * (len(paper.ERROR_LEVELS) + 1)
        + len(compare.RULES)
        + len(compare.DRIFTS) * len(compare.DRIFT_RULES),
    )

    def advance() -> None:
        progress(next(steps) / total)

    experiments = paper.run_experiments(history, start_us, length_us, seed, advance)
    results = compare.run_rules(terms, history, compare.RULES, seed, advance)
    rows = compare.compare(AS_IT_WAS, results, seed)
    for market, times in compare.DRIFTS.items():
        changed = compare.run_rules(terms, compare.less_drift(history, times), compare.DRIFT_RULES, seed, advance)
        rows += compare.compare(market, changed, seed)
    return Study(history, terms, length_us, seed, frontier(), experiments, judge(experiments), results, rows)
