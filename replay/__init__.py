"""Past prices: reading them, and running the agent on them."""
