"""Promote, roll back and monitor."""
