"""The paper's Figure 3. Its bounds are the whole history's, so all of it rests on hindsight."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.core.ticks import record_highs
from agent.strategy import Threshold
from agent.strategy.learner import GRID, Learner
from replay.history import History
from replay.study.theory import RULES

ERROR_LEVELS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
CRASH_CHANCES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.45, 0.5)
WORST_CASE, HINDSIGHT, LEARNED, BEST_FIXED = ALGORITHMS = (
    "worst-case (λ = 1)",
    "best λ each time (hindsight)",
    "learned λ",
    "best fixed λ (hindsight)",
)
Floats = NDArray[np.float64]


class Instance(NamedTuple):
    """A horizon, reduced to what a threshold rule can act on."""

    start_us: int
    records: list[float]  # before the last tick, which a crash replaces
    last: float
    previous_high: float


class Box(NamedTuple):
    """The distribution of one algorithm's results, as a box plot shows it."""

    rule: str
    error_level: float
    crash_probability: float
    algorithm: str
    lower_whisker: float
    lower_quartile: float
    median: float
    upper_quartile: float
    upper_whisker: float
    mean: float
    worst: float


class LearningStep(NamedTuple):
    """The learner's reward and regret after one round."""

    rule: str
    round: int
    learned_average_reward: float
    best_fixed_average_reward: float
    regret: float


class Experiments(NamedTuple):
    """The results of the paper's experiments on one history."""

    low: float
    high: float
    horizons: int
    boxes: list[Box]
    learning: list[LearningStep]

    def box(self, rule: str, algorithm: str, error_level: float = 1.0, crash: float = 0.0) -> Box:
        return next(box for box in self.boxes if box[:4] == (rule, error_level, crash, algorithm))


def instances(history: History, start_us: int, length_us: int, stride_us: int) -> list[Instance]:
    """The history's instances: the horizons with at least two prices, and prices in the period before."""
    times, prices, found = history.times_us, history.prices, []
    starts = start_us + stride_us * np.arange(max(0, (int(times[-1]) - start_us) // stride_us + 1))
    edges = (times.searchsorted(starts + shift).tolist() for shift in (-length_us, 0, length_us))
    for start, before, first, stop in zip(starts.tolist(), *edges, strict=True):
        if stop - first > 1 and first > before:
            records = record_highs(prices[first : stop - 1]).tolist()
            found.append(Instance(start, records, float(prices[stop - 1]), float(prices[before:first].max())))
    return found


def outcome(rule: Threshold, instance: Instance) -> tuple[float, float]:
    """1/ratio as it was, and had the last price crashed to L."""
    cash, share = rule.sales(instance.records)
    best = instance.records[-1]
    return (cash + (1 - share) * instance.last) / max(best, instance.last), (cash + (1 - share) * rule.low) / best


def _rewards(name: str, low: float, high: float, cases: Sequence[Instance], error_level: float) -> Floats:
    """The rewards by instance, λ, and whether it crashes."""
    table = []
    for case in cases:
        best = max(case.records[-1], case.last)
        prediction = best + error_level * (case.previous_high - best)
        table.append([outcome(RULES[name](low, high, prediction, distrust), case) for distrust in GRID])
    return np.array(table)


def _learned(rewards: Floats, cases: Sequence[Instance], length_us: int, seed: int) -> Floats:
    """The rewards that the learner earns. An instance teaches only once it has ended, even where instances overlap."""
    learner, earned = Learner(), []
    for row, case in zip(rewards, cases, strict=True):
        while cases[learner.rounds].start_us + length_us <= case.start_us:
            learner.update(rewards[learner.rounds].tolist())
        earned.append(row[learner.choose(seed)])
    return np.array(earned)


def _box(key: tuple[str, float, float, str], rewards: Floats) -> Box:
    ratios = 1 / rewards
    lower, median, upper = np.percentile(ratios, [25, 50, 75]).tolist()
    reach = 1.5 * (upper - lower) + 1e-12
    inside = ratios[(ratios >= lower - reach) & (ratios <= upper + reach)]
    return Box(
        *key, float(inside.min()), lower, median, upper, float(inside.max()), float(ratios.mean()), float(ratios.max())
    )


def run_experiments(
    history: History, start_us: int, length_us: int, seed: int, advance: Callable[[], None]
) -> Experiments:
    cases = instances(history, start_us, length_us, length_us)
    overlapping = instances(history, start_us, length_us, length_us * 3 // 7)
    studied = history.prices[history.times_us >= start_us]
    low, high = float(studied.min()), max(float(studied.max()), float(studied.min()) * 1.0001)
    draws = np.random.default_rng(abs(seed)).random(len(cases))
    boxes, learning = [], []
    for name in RULES:
        for error_level in ERROR_LEVELS:
            both = _rewards(name, low, high, cases, error_level)
            for chance in CRASH_CHANCES if error_level == 1 else (0.0,):
                rewards = np.where((draws < chance)[:, None], both[:, :, 1], both[:, :, 0])
                fixed = rewards[:, rewards.sum(axis=0).argmax()]
                earned = (rewards[:, -1], rewards.max(axis=1), _learned(rewards, cases, length_us, seed), fixed)
                boxes += [
                    _box((name, error_level, chance, key), row) for key, row in zip(ALGORITHMS, earned, strict=True)
                ]
            advance()
        rewards = _rewards(name, low, high, overlapping, 1.0)[:, :, 0]
        ours, theirs = (
            _learned(rewards, overlapping, length_us, seed).cumsum(),
            rewards[:, rewards.sum(axis=0).argmax()].cumsum(),
        )
        totals = zip(ours.tolist(), theirs.tolist(), strict=True)
        learning += [LearningStep(name, n, own / n, best / n, best - own) for n, (own, best) in enumerate(totals, 1)]
        advance()
    return Experiments(low, high, len(cases), boxes, learning)
