"""1-max search (section 3.3): everything is sold at the first price that reaches a reservation price Φ."""

import math

from agent.strategy.threshold import Ramp, Threshold, check_width, checked


def one_max_ratios(theta: float, distrust: float) -> tuple[float, float]:
    """The robustness and the consistency of `one-max`. This form of equation (4) also holds at λ = 0."""
    check_width(theta, distrust)
    trust = 1 - distrust
    eta = (math.sqrt(trust**2 + 4 * distrust * theta) + trust) / 2
    return theta / eta, eta


def one_max(
    low: float, high: float, prediction: float | None = None, distrust: float = 1.0, *, smooth: bool = False
) -> Threshold:
    """The threshold of the strategy `one-max`. It is the reservation price of equation (6). `smooth` carries (6b) on up
    to U: the same γ and η, and no jump at Lγ."""
    prediction, distrust = checked(low, high, prediction, distrust)
    gamma, eta = one_max_ratios(high / low, distrust)
    if prediction < low * eta:
        price = low * eta
    elif smooth or prediction < low * gamma:
        price = min(prediction, distrust * low * gamma + (1 - distrust) * prediction / eta)
    else:
        price = low * gamma
    # With bounds that are symmetric about the opening price, √(LU) is that very price. Rounding must not decide the
    # tie.
    price = min(max(low, price * (1 - 1e-14)), high)
    return Threshold(low, high, gamma, eta, (Ramp(price, price - low, 1.0, 1.0, 1.0),))


def one_max_distrust(theta: float, robustness: float) -> float:
    """The least distrust with which `one-max` keeps that robustness, or 1 if there is none. It is equation (5)."""
    check_width(theta, robustness=robustness)
    return 1.0 if robustness**2 <= theta else max(0.0, (theta / robustness - 1) / (robustness - 1))
