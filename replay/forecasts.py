"""A user's own forecasts of each horizon's best price, for a replay."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from agent.config import Table
from replay.history import History

if TYPE_CHECKING:
    from replay.read import ReadOptions

# A replay's forecasts take the place of those that a daemon gets over MQTT.
AS_SOURCE: Table = {"method": "mqtt", "value": None}


class Dispenser:
    """A replay's source of forecasts.

    Each forecast serves the first horizon that opens at or after its time. Of several, the latest counts.
    """

    def __init__(self, forecasts: History) -> None:
        self._forecasts, self._used = forecasts, 0

    def __call__(self, time_us: int) -> float | None:
        before, self._used = self._used, int(self._forecasts.times_us.searchsorted(time_us, "right"))
        return float(self._forecasts.prices[self._used - 1]) if self._used > before else None


def read_forecasts(
    read: Callable[["ReadOptions"], History], of_prices: "ReadOptions", column: str | None = None
) -> History:
    """Reads forecasts with the reader of price files. `column` is the one that the user has chosen.

    Times without a zone are in that of the prices: taken for another, a forecast could be used before it was made.
    """
    return read(replace(of_prices.lent(column), forecasts=True))
