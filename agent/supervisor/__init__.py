"""`ota run --execute`: one process that keeps the agent and its executor running, each in a process of its own."""
