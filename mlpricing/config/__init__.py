"""The typed schema of experiment files."""
