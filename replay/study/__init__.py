"""`ota study`: the paper's experiments, and the comparison that a user needs."""
