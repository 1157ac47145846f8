"""What tells a position's owner what has happened: open alerts, messages through Apprise, and a heartbeat."""
