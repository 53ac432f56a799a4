"""The three kinds of experiment."""
