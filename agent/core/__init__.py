"""The state machine and its vocabulary. Nothing here does I/O or reads a clock."""
