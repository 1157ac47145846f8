"""What section 5 of the paper says, put to this history. It gives few numbers, so each test is our reading of it."""

from typing import NamedTuple

from replay.study.paper import HINDSIGHT, LEARNED, WORST_CASE, Experiments
from replay.study.theory import RULES


class Claim(NamedTuple):
    """One statement of the paper, our test of it, and the result."""

    rule: str
    paper: str
    test: str
    ours: str
    holds: bool


def judge(found: Experiments) -> list[Claim]:
    return [Claim(rule, *claim) for rule in RULES for claim in _claims(found, rule)]


def _claims(found: Experiments, rule: str) -> list[tuple[str, str, str, bool]]:
    boxes = [found.box(rule, name, crash=chance) for chance in (0.0, 0.45) for name in (WORST_CASE, LEARNED, HINDSIGHT)]
    blind, learned, best, blind_crash, learned_crash, best_crash = (box.upper_whisker for box in boxes)
    shown = [f"{box.upper_whisker:.2f} (worst {box.worst:.2f})" for box in boxes]
    exact = found.box(rule, LEARNED, 0.0).upper_whisker
    steps = [step for step in found.learning if step.rule == rule]
    half, end = steps[len(steps) // 2], steps[-1]
    lag = end.best_fixed_average_reward - end.learned_average_reward
    return [
        ("λ = 1 has an upper whisker of 1.35", "within 0.05", shown[0], abs(blind - 1.35) <= 0.05),
        ("The learned λ has one near 1.25", "within 0.05", shown[1], abs(learned - 1.25) <= 0.05),
        (
            "Learning beats λ = 1 with an exact forecast",
            "a lower whisker",
            f"{exact:.2f} against {blind:.2f}",
            exact < blind,
        ),
        ("And with the unadjusted forecast", "a lower whisker", f"{learned:.2f} against {blind:.2f}", learned < blind),
        ("Hindsight is only slightly better than learning", "whiskers within 0.05", shown[2], learned - best <= 0.05),
        (
            "λ = 1 degrades at a crash probability of 0.45",
            "whisker − 1 more than doubles",
            shown[3],
            blind_crash - 1 > 2 * (blind - 1),
        ),
        (
            "The learned λ stays stable there",
            "whisker − 1 at most doubles",
            shown[4],
            learned_crash - 1 <= 2 * (learned - 1),
        ),
        ("So does the best λ in hindsight", "whisker − 1 at most doubles", shown[5], best_crash - 1 <= 2 * (best - 1)),
        ("The learner's reward nears the best fixed λ's", "within 0.01 at the end", f"{lag:.4f} behind", lag <= 0.01),
        (
            "Its regret levels off",
            "the second half adds under half as much",
            f"{half.regret:.2f}, then {end.regret:.2f}",
            end.regret - half.regret < abs(half.regret) / 2,
        ),
    ]
