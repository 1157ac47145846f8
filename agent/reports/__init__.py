"""What has happened, read from the journals: a statement, and files for tax tools. Nothing here writes to a journal."""
