"""`ota run`: the runtime on live prices, with a journal on disk."""
