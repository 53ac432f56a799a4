"""Pruned regression trees."""
