"""Convert a position before a deadline, with a proven limit on regret."""
