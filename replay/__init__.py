"""Past prices: reading them, and running the agent on them."""

from agent.plumbing import moved as _moved

_moved.adopt(__name__)
