"""A pricing experiment, step by step."""
