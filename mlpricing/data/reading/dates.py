"""Kept until its callers import from `scoring.dates`."""

from mlpricing.scoring.dates import period_text as period_text
