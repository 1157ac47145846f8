"""Past prices: reading them, and running the agent on them."""

from agent.plumbing import moved as _moved
from replay import compare
from replay.backtesting import backtest

__all__ = ["backtest", "compare"]
_moved.adopt(__name__)
