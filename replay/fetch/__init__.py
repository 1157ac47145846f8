"""Downloads price history, and keeps it."""
