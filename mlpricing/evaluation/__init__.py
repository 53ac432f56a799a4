"""Folds, metrics, Optuna, ranking and executors."""
