"""The distribution of a portfolio's total cost, and the classic formulas for its moments."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm, pearson3


@dataclass(frozen=True)
class TotalCost:
    """A shifted gamma distribution with these three moments."""

    mean: float
    std_dev: float
    skewness: float

    @classmethod
    def of(cls, mean: float, variance: float, third: float) -> "TotalCost":
        """From the first three cumulants."""
        skewness = third / variance**1.5 if variance > 0 else 0.0
        return cls(float(mean), float(variance) ** 0.5, float(skewness))

    def probability(self, amount: float) -> float:
        """The probability that the total is at most `amount`."""
        if not self.std_dev:
            return float(amount >= self.mean)
        return float(pearson3.cdf(amount, self.skewness, self.mean, self.std_dev))

    def value_at_risk(self, confidence: float) -> float:
        return self.mean + self.std_dev * float(pearson3.ppf(confidence, self.skewness))

    def tail_value_at_risk(self, confidence: float) -> float:
        """The mean total, given that it exceeds the value at risk."""
        threshold = self.value_at_risk(confidence)
        return threshold + self.stop_loss(threshold) / (1 - confidence)

    def stop_loss(self, retention: float) -> float:
        """E[max(total − retention, 0)]."""
        if not self.std_dev:
            return max(self.mean - retention, 0.0)
        at = (retention - self.mean) / self.std_dev
        inside = 1 + self.skewness * at / 2
        # SciPy takes the logarithm of a density that is zero far out in the tail.
        with np.errstate(divide="ignore"):
            edge = inside * pearson3.pdf(at, self.skewness) if inside > 0 else 0.0
        return max(self.std_dev * float(edge - at * pearson3.sf(at, self.skewness)), 0.0)

    def classic_margin(self, confidence: float) -> float:
        """z·sd / mean, with z the one-sided normal quantile."""
        return float(norm.ppf(confidence)) * self.std_dev / self.mean


def poisson_total(claims: float, moments: tuple[float, float, float]) -> TotalCost:
    """The total of a Poisson count with mean `claims`. One claim has the raw `moments`."""
    return TotalCost.of(*(claims * moment for moment in moments))


def bernoulli_total(chance: ArrayLike, amount: ArrayLike, risks: ArrayLike = 1.0) -> TotalCost:
    """The total of risks that each cost `amount` with `chance`, and otherwise nothing."""
    p, size, count = (np.asarray(each, float) for each in (chance, amount, risks))
    spread = count * p * (1 - p) * size**2
    return TotalCost.of((count * p * size).sum(), spread.sum(), (spread * (1 - 2 * p) * size).sum())
