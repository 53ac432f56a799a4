"""The rates of an estimator that fits frequency and severity, or else the premium alone."""

from collections.abc import Sequence

import numpy as np

from .base import Rates


def as_rates(means: Sequence[np.ndarray]) -> Rates:
    """Each part's means as two rates. A premium alone stands as a severity, at a frequency of 1."""
    return (np.ones(len(means[0])), means[0]) if len(means) == 1 else (means[0], means[1])


def part_of(rates: Rates, part: str) -> np.ndarray:
    """The `frequency`, `severity` or `premium` in `rates`."""
    return rates[0] * rates[1] if part == "premium" else rates[part == "severity"]
