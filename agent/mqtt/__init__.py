"""Topics, messages, the client and the embedded broker."""
