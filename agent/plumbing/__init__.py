"""What a long-running process needs, whatever its job: clocks, logs, signals, tasks and retries."""
