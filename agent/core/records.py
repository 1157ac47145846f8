"""A path's record highs: all that a threshold rule acts on."""

from __future__ import annotations

from typing import TYPE_CHECKING

from agent.strategy.deferred import np

if TYPE_CHECKING:
    from numpy.typing import NDArray


def record_highs(prices: NDArray[np.float64], above: float = 0.0) -> NDArray[np.float64]:
    """The prices that are higher than `above` and than all before them."""
    highs = np.maximum.accumulate(np.concatenate(([above], prices)))
    return prices[prices > highs[:-1]]
