"""Optuna's searches, and the journal and database that keep them."""
