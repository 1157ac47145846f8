"""What a live run and a replay both put around the engine."""
