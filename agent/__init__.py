"""Convert a position before a deadline, with a proven limit on regret."""

from agent.plumbing import moved as _moved

_moved.install()
