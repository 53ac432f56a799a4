"""Tune, fit and rank pricing models."""
