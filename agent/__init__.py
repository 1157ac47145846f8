"""Convert a position before a deadline, with a proven limit on regret."""

from agent.plumbing import moved as _moved
from agent.plumbing import zone as _zone

_moved.install()
_zone.prefer_newer_rules()  # before any zone is loaded, so that every process has the same deadlines
