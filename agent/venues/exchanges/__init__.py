"""One module a venue: frames in, quotes out, and no I/O. Each names its class `VENUE`."""
