"""The mathematics of Sun et al., "Pareto-Optimal Learning-Augmented Algorithms for Online Conversion Problems".

Prices lie in [L, U] and θ = U/L. P forecasts the maximum, λ in [0, 1] is the distrust in P, and w is the share sold.
The ratio is the best price over the average price obtained. Robustness γ bounds it always, consistency η when P is
exact. Equation numbers are the paper's.
"""

from agent.strategy.guard import Guard, ProfileError, guard
from agent.strategy.one_max import one_max, one_max_distrust, one_max_ratios
from agent.strategy.one_way import one_way, one_way_distrust, one_way_ratios
from agent.strategy.pace import Pace, View
from agent.strategy.theorem import guaranteed_ratios
from agent.strategy.threshold import Ramp, Threshold

__all__ = [
    "Guard",
    "Pace",
    "ProfileError",
    "Ramp",
    "Threshold",
    "View",
    "guaranteed_ratios",
    "guard",
    "one_max",
    "one_max_distrust",
    "one_max_ratios",
    "one_way",
    "one_way_distrust",
    "one_way_ratios",
]
