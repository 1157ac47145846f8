"""Paces: advice on how much to have converted by now. The guard has the last word."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

from agent.strategy.deferred import np

if TYPE_CHECKING:
    from agent.strategy.arrays import Floats

LOOKS = 168  # how often a pace is asked in a horizon: hourly, for a week
HALF_LIFE = 0.135  # of the recent variance, in horizons


class _Figures(NamedTuple):
    price: float
    """The current price."""
    opening: float
    """The horizon's first price."""
    best: float
    """The best price so far in this horizon."""
    elapsed: float
    """The share of the horizon that has passed, from 0 to 1."""
    sold: float
    """The share that is converted, or is ordered and waiting for its fill."""
    deviation: float
    """The standard deviation of the log return over one horizon, as forecast at the opening."""
    recent_deviation: float
    """The same measure, from the latest prices."""


class View(_Figures):
    """What a pace or a user's strategy may know. When buying, every price is inverted, so that higher is always better.

    Paces unpack a view into its seven figures, so it stays a tuple of those. What the plan has fixed is there by name.
    """

    low: float = 0.0
    """The lower bound. A price can leave the bounds."""
    high: float = math.inf
    """The upper bound."""
    prediction: float | None = None
    """The predicted best price, moved inside the bounds, or `None`."""

    def __new__(
        cls,
        price: float,
        opening: float,
        best: float,
        elapsed: float,
        sold: float,
        deviation: float,
        recent_deviation: float,
        low: float = 0.0,
        high: float = math.inf,
        prediction: float | None = None,
    ) -> Self:
        view = tuple.__new__(cls, (price, opening, best, elapsed, sold, deviation, recent_deviation))
        view.low, view.high, view.prediction = low, high, prediction
        return view

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"low": self.low, "high": self.high, "prediction": self.prediction}

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def __repr__(self) -> str:
        return f"View({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"


class Pace(Protocol):
    """A source of advice on how much to have converted by now."""

    def target(self, view: View) -> float:
        """The share that should be converted by now. Anything up to `view.sold` means: wait."""


class NoPace:
    """The pace that never asks for anything."""

    def target(self, view: View) -> float:
        return 0.0


class Twap:
    """The pace that converts evenly over time."""

    def target(self, view: View) -> float:
        return view.elapsed


class Trailing:
    """The pace that holds on to about the chance that the best price is still to come, and so sells into a fall.

    With d the log distance below the best price and τ the time left, that chance is 2N(−d/(s√τ)) for a random walk.
    `patience` widens it, since what is sold cannot be bought back. s leans on the recent deviation, so it waits out a
    wild fall and acts on a quiet one. The three numbers were chosen on BTC and ETH up to 2018.
    """

    def __init__(self, patience: float = 1.8, head_start: float = 0.2, reaction: float = 1.5) -> None:
        self._scale, self._head_start, self._reaction = patience * math.sqrt(2), head_start, reaction

    def target(self, view: View) -> float:
        price, _, best, elapsed, _, deviation, recent = view
        reach = deviation * (recent / deviation) ** self._reaction * math.sqrt(1 - elapsed) + 1e-12
        return math.erf((math.log(best / price) / reach + self._head_start) / self._scale)

    def targets(
        self, prices: "Floats", bests: "Floats", elapsed: "Floats", deviation: float, recent: "Floats"
    ) -> list[float]:
        """What `target` gives for many views, but for the last digits."""
        reach = deviation * (recent / deviation) ** self._reaction * np.sqrt(1 - elapsed) + 1e-12
        return list(map(math.erf, ((np.log(bests / prices) / reach + self._head_start) / self._scale).tolist()))


PACES: dict[str, type[Pace]] = {"trailing": Trailing, "twap": Twap, "none": NoPace}
