"""`ota execute`: a subscriber that turns orders into trades. It is the only part that holds exchange keys."""
