"""The downloading and keeping of price history."""
