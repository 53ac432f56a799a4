"""The commands: each parses, calls a task and prints."""
