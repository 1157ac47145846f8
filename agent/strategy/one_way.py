"""One-way trading (section 3.4): the position is sold bit by bit as new highs come.

Prices appear as excesses x = p/L − 1, and ratios as g = γ − 1 and e = η − 1. The paper's own forms lose all their
digits next to λ = 0 and θ = 1; these do not.
"""

import math
from functools import lru_cache

from agent.strategy.solvers import lambert_w
from agent.strategy.threshold import Ramp, Threshold, check_width, checked, falling_root


@lru_cache(maxsize=64)
def _alpha_excess(span: float) -> float:
    return lambert_w(span / math.e)


def _ratio_excesses(span: float, distrust: float) -> tuple[float, float]:
    """Equation (7) as γ − 1 and η − 1, for span = θ − 1."""
    a = _alpha_excess(span)
    if distrust == 1:
        return a, a
    g = a + (1 - distrust) * (span - a)
    r = distrust * (span - a) / span
    curvature = r * r * (1 / 2 + r / 3 + r * r / 4 + r**3 / 5) if r < 1e-3 else math.log(span / g) - r
    loss = span * curvature / (1 + g)
    return g, min(g, loss / (1 + span - loss))


def one_way_ratios(theta: float, distrust: float) -> tuple[float, float]:
    """The robustness and the consistency of `one-way`.

    They are γ and η of equation (7). At λ = 1 both are α = 1 + W((θ − 1)/e), and otherwise γ = α + (1 − λ)(θ − α).
    """
    check_width(theta, distrust)
    g, e = _ratio_excesses(theta - 1, distrust)
    return 1 + g, 1 + e


def one_way(low: float, high: float, prediction: float | None = None, distrust: float = 1.0) -> Threshold:
    """The threshold of the strategy `one-way`. It is that of equation (8)."""
    prediction, distrust = checked(low, high, prediction, distrust)
    span, predicted = (high - low) / low, (prediction - low) / low
    g, e = _ratio_excesses(span, distrust)
    gamma, eta = 1 + g, 1 + e

    def ramp(x: float, rate: float, first: float, last: float, cap: float = high) -> Ramp:
        return Ramp(min(cap, low + low * x), low * x, rate, min(first, last), last)

    def resumes_at(x: float) -> float:
        """The excess of min(mγ/η, U): after a ratio of η at m, nothing more is needed below it."""
        return min(span, (x * gamma + g - e) / eta)

    def top(x: float) -> float:
        return max(0.0, 1 + math.log(resumes_at(x) / span) / gamma)

    def tail(x: float) -> tuple[Ramp, ...]:
        return (ramp(resumes_at(x), gamma, top(x), 1.0),) if top(x) < 1 else ()

    def step(x: float) -> tuple[float, float]:
        """β₁ and β₁′ of equation (10), for M₁ at excess x."""
        before = max(0.0, math.log(x / g) / gamma)
        return before, before + ((x - e) / eta - max(0.0, x - g) / gamma) / x

    ramps: tuple[Ramp, ...]
    if e < 1e-200:  # λ = 0: sell all at P
        ramps = (Ramp(prediction, prediction - low, 1.0, 1.0, 1.0),)
    elif e == g:  # λ = 1: the prediction plays no part
        ramps = (ramp(g, gamma, 0.0, 1.0),)
    elif predicted <= e or math.log(predicted / e) / eta < top(predicted):  # (8a): P < M
        beta = falling_root(lambda w: top(math.exp(math.log(e) + eta * w)) - w, 0.0, min(1.0, math.log(span / e) / eta))
        ramps = (ramp(e, eta, 0.0, beta), *tail(e * math.exp(eta * beta)))
    else:  # (8b): M₁ is searched in [ηL, P], since a false root lies below
        last, log_predicted = top(predicted), math.log(predicted)
        if prediction == high:
            x, cap = span, high
        else:
            root = falling_root(
                lambda y: step(math.exp(y))[1] + (log_predicted - y) / eta - last, math.log(e), log_predicted
            )
            x, cap = math.exp(root), prediction
        before, after = step(x)
        head = (ramp(g, gamma, 0.0, min(before, last)),) if x > g else ()
        flat = Ramp(high, high - low, eta, 1.0, 1.0) if prediction == high else ramp(x, eta, after, last, cap)
        ramps = (*head, flat, *tail(predicted))
    return Threshold(low, high, gamma, eta, ramps)


def one_way_distrust(theta: float, robustness: float) -> float:
    """The least distrust with which `one-way` keeps that robustness, or 1 if there is none."""
    check_width(theta, robustness=robustness)
    return min(1.0, max(0.0, (theta - robustness) / (theta - 1 - _alpha_excess(theta - 1))))
