"""Where orders are filled. A position only ever moves towards real money, so that pretend fills cannot settle it."""

from typing import Literal

# "exchange" is what an executor of version 0.1.0 amounts to: it does not say whether it is in a sandbox.
TradeMode = Literal["paper", "sandbox", "exchange", "live"]
PRETEND: tuple[TradeMode, ...] = ("paper", "sandbox")
_RANKS: dict[TradeMode | None, int] = {None: 0, "paper": 1, "sandbox": 2, "exchange": 2, "live": 3}


def is_more_real(mode: TradeMode | None, than: TradeMode | None) -> bool:
    return _RANKS[mode] > _RANKS[than]


def may_settle(mode: TradeMode, position: TradeMode | None) -> bool:
    """Whether fills of this mode count for a position that has traded in that one."""
    return mode == "exchange" or not is_more_real(position, mode)


def in_words(mode: TradeMode) -> str:
    return {"paper": "on paper", "sandbox": "in a sandbox", "exchange": "on an exchange", "live": "live"}[mode]
