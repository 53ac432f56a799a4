"""What an estimator predicts: a frequency and a severity for each row of codes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# What `estimate` and `learn` may give. A plug-in needs no class of ours for it.
RatePair = tuple[np.ndarray, np.ndarray]


class Rates(NamedTuple):
    """Claims per unit of exposure, and cost per claim."""

    frequency: np.ndarray
    severity: np.ndarray

    @property
    def premium(self) -> np.ndarray:
        return self.frequency * self.severity

    @classmethod
    def of_parts(cls, means: Sequence[np.ndarray]) -> "Rates":
        """Pair each part's means. A premium alone stands as a severity, at a frequency of 1."""
        if len(means) == 1:
            return cls(np.ones(len(means[0])), means[0])
        return cls(means[0], means[1])

    def part(self, name: str) -> np.ndarray:
        """Give the `frequency`, the `severity` or the `premium`."""
        return getattr(self, name)

    def times(self, on_frequency: np.ndarray | float, on_severity: np.ndarray | float) -> "Rates":
        return Rates(self.frequency * on_frequency, self.severity * on_severity)

    def take(self, places: np.ndarray) -> "Rates":
        return Rates(self.frequency[places], self.severity[places])


def checked(pair: RatePair, count: int) -> Rates:
    """Make two arrays of `count` prices, and refuse any that is not positive and finite."""
    rates = Rates(*(np.broadcast_to(np.asarray(each, float), count) for each in pair))
    for name, values in rates._asdict().items():
        if count and not 0 < values.min() <= values.max() < np.inf:
            raise FloatingPointError(f"the estimator gave a {name} that is not positive and finite")
    return rates
