"""What an estimator fits: frequency and severity, or the premium alone, all of one shape."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.models.sample import Sample

# The values of the parameter `parts`.
PART_CHOICES = ("frequency_severity", "premium")


@dataclass(frozen=True)
class Part:
    """The mean `total` / `weight`, under a Tweedie loss: Poisson at `power` 1, and gamma at 2.

    `total`, `weight`, `squares` and `rows` name sums of a sample.
    """

    name: str
    power: float
    total: str
    weight: str
    squares: str
    rows: str
    # Multiplies totals and weights alike, so that `claims_behind` counts claims that were seen.
    scale: float = 1.0

    @property
    def family(self) -> str:
        return {1: "poisson", 1.5: "tweedie", 2: "gamma"}[self.power]

    def totals(self, sample: Sample) -> np.ndarray:
        return sample[self.total] if self.scale == 1 else sample[self.total] * self.scale

    def weights(self, sample: Sample) -> np.ndarray:
        return sample[self.weight] if self.scale == 1 else sample[self.weight] * self.scale

    def mean(self, sample: Sample) -> float:
        return float(sample[self.total].sum() / sample[self.weight].sum())

    def loss(self, total: np.ndarray, weight: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Half the deviance, less the terms that hold no prediction."""
        if self.power == 1:
            return weight * mean - total * np.log(mean)
        if self.power == 2:
            return total / mean + weight * np.log(mean)
        return 2 * (total + weight * mean) / np.sqrt(mean)

    def claims_behind(self, weight: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
        """The expected claims that inform each mean. Leaf sizes and penalties count these."""
        if self.power == 1:
            return weight * mean
        return weight if self.power == 2 else weight * np.sqrt(mean)

    def claims_seen(self, total: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
        """The actual side of `claims_behind`. The loss's slope in the log mean is their gap."""
        if self.power == 1:
            return total
        return total / mean if self.power == 2 else total / np.sqrt(mean)

    def dispersion(self, sample: Sample) -> float:
        """Pearson's dispersion of the rows about the flat mean: how noisy one claim is."""
        mean, total = self.mean(sample), sample[self.total].sum()
        spread = self.claims_seen(sample[self.squares].sum() / mean - total, mean)
        return float(spread / sample[self.rows].sum() * self.scale)


FREQUENCY = Part("frequency", 1, "claims", "exposure", "claims_squares", "rows")
SEVERITY = Part("severity", 2, "severity_cost", "paid_claims", "severity_squares", "paid_rows")
TEXTBOOK_SEVERITY = dataclasses.replace(SEVERITY, total="paid_cost", squares="paid_squares")
PREMIUM = Part("premium", 1.5, "cost", "exposure", "cost_squares", "rows")


def parts_of(sample: Sample, choice: str = PART_CHOICES[0]) -> tuple[Part, ...]:
    """What to fit to the sample. The premium is scaled so that no unit of money matters."""
    if choice == "premium" or sample.premium_only:
        behind = PREMIUM.claims_behind(sample["exposure"].sum(), PREMIUM.mean(sample))
        return (dataclasses.replace(PREMIUM, scale=float(sample["claims"].sum() / behind)),)
    return FREQUENCY, SEVERITY


def summed_path(paths: Sequence[Sequence[float] | np.ndarray]) -> np.ndarray:
    """The folds' held-out losses along a path, summed.

    A path that stopped early goes on rising as it has since its lowest point. Held level, it would
    leave the choice to whichever fold went on longest.
    """
    total = np.zeros(max(map(len, paths)))
    for path in map(np.asarray, paths):
        slope = (path[-1] - path.min()) / max(len(path) - 1 - int(path.argmin()), 1)
        total += np.r_[path, path[-1] + slope * np.arange(1, len(total) - len(path) + 1)]
    return total
