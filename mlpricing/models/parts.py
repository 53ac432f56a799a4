"""Frequency and severity as two targets with the same shape, and paths of complexity for them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.models.sample import Sample


@dataclass(frozen=True)
class Part:
    """The mean `total` / `weight`, under a Poisson or a gamma loss."""

    name: str
    family: str
    total: str
    weight: str

    def mean(self, sample: Sample) -> float:
        return float(sample[self.total].sum() / sample[self.weight].sum())

    def loss(self, total: np.ndarray, weight: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Half the deviance, less the terms that hold no prediction."""
        if self.family == "poisson":
            return weight * mean - total * np.log(mean)
        return total / mean + weight * np.log(mean)

    def claims_behind(self, weight: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
        """The expected claims that inform each mean. Leaf sizes and penalties count these."""
        return weight * mean if self.family == "poisson" else weight

    def dispersion(self, sample: Sample) -> float:
        """Pearson's dispersion of the rows about the flat mean: how noisy one claim is."""
        mean, total = self.mean(sample), sample[self.total].sum()
        if self.family == "poisson":
            return float((sample["claims_squares"].sum() / mean - total) / sample["rows"].sum())
        spread = (sample["paid_squares"].sum() / mean - total) / mean
        return float(spread / sample["paid_rows"].sum())


FREQUENCY = Part("frequency", "poisson", "claims", "exposure")
SEVERITY = Part("severity", "gamma", "paid_cost", "paid_claims")
PARTS = (FREQUENCY, SEVERITY)


def summed_path(paths: Sequence[Sequence[float] | np.ndarray]) -> np.ndarray:
    """The folds' held-out losses along a path, summed. A path that stopped early stays level."""
    longest = max(map(len, paths))
    return np.sum([np.pad(path, (0, longest - len(path)), "edge") for path in paths], axis=0)
