"""Where orders are written before they are published."""
