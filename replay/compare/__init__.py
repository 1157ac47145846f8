"""Several settings on one history, side by side and beside TWAP."""
