"""Distributions of the claim count.

To add one, write its class, list it in `COUNTS`, and give `log_no_claim` its chance of no claim.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special as scipy_special

from mlpricing.models.copula import special as f
from mlpricing.models.copula.dual import Array, Number, chain, plain, shape_slope
from mlpricing.models.copula.tails import beta_logit, gamma_logit
from mlpricing.scoring.forms.copula import claimants_mean, log_no_claim

# Distances from the mean, in standard deviations.
_PROBES = np.concatenate([-np.geomspace(12, 3, 5), np.geomspace(4, 2**15, 20)])


@dataclass(frozen=True)
class Count(ABC):
    """A count with the given log mean. Only the negative binomial reads `size`."""

    log_mean: Number
    size: Number = None

    has_size: ClassVar[bool] = False

    @abstractmethod
    def log_mass(self, y: Array) -> Number:
        """log P(Y = y)."""

    @abstractmethod
    def logit(self, y: Array) -> Number:
        """The logit of P(Y <= y)."""

    @abstractmethod
    def variance(self) -> Array:
        """Var[Y]."""

    @property
    def plain_size(self) -> float | None:
        """The size without its slopes, or None for a count that has none."""
        return plain(self.size) if self.has_size else None

    def log_zero(self) -> Number:
        """log P(Y = 0)."""
        log_mean, size = plain(self.log_mean), self.plain_size
        value = log_no_claim(log_mean, size)
        if size is None:
            return chain(value, (self.log_mean, value))
        share = scipy_special.expit(log_mean - np.log(size))
        return chain(value, (self.log_mean, -size * share), (self.size, value / size + share))

    def mean(self) -> Array:
        """E[Y]."""
        return np.exp(self.log_mean)

    def span(self, low: float, high: float) -> Array:
        """For each mean, two counts that enclose the given logits of the distribution function."""
        deviation = np.maximum(np.sqrt(self.variance()), 1)
        probes = np.maximum(np.round(self.mean()[:, None] + deviation[:, None] * _PROBES), 0)
        spread = type(self)(np.repeat(self.log_mean, len(_PROBES)), self.size)
        logit = spread.logit(probes.ravel()).reshape(probes.shape)
        least = np.where(logit < low, probes, 0).max(axis=1)
        return np.column_stack([least, np.where(logit > high, probes, probes[:, -1:]).min(axis=1)])

    def quantile(self, logit: Array) -> Array:
        """The least y whose distribution function reaches the given logit."""
        return _search(self, logit)


class Poisson(Count):
    """The variance equals the mean."""

    def log_mass(self, y: Array) -> Number:
        # Centred on y, so that counts in the millions leave no noise that moves with the mean.
        centre = np.log(np.maximum(y, 1))
        constant = y * centre - y - scipy_special.gammaln(y + 1)
        return y * (self.log_mean - centre) + (y - f.exp(self.log_mean)) + constant

    def variance(self) -> Array:
        return self.mean()

    def logit(self, y: Array) -> Number:
        log_mean = plain(self.log_mean)
        logit = -gamma_logit(y + 1, np.exp(log_mean))

        def slope() -> Array:
            return -np.exp(Poisson(log_mean).log_mass(y) + log_mean - f.log_spread(logit))

        return chain(logit, (self.log_mean, slope))


class NegativeBinomial(Count):
    """The variance is mean + mean² / size."""

    has_size = True

    def log_mass(self, y: Array) -> Number:
        size = plain(self.size)
        ways = chain(
            -scipy_special.betaln(size, y + 1) - np.log(size + y),
            (self.size, lambda: scipy_special.digamma(size + y) - scipy_special.digamma(size)),
        )
        return ways + self.log_zero() - y * f.softplus(f.log(self.size) - self.log_mean)

    def variance(self) -> Array:
        return self.mean() * (1 + self.mean() / self.size)

    def logit(self, y: Array) -> Number:
        log_mean, size = plain(self.log_mean), plain(self.size)

        def at(size: float) -> Array:
            return beta_logit(size, y + 1, np.log(size) - log_mean)

        def slope() -> Array:
            log_mass = NegativeBinomial(log_mean, size).log_mass(y)
            share = -f.softplus(np.log(size) - log_mean)
            return -(size + y) * np.exp(log_mass + share - f.log_spread(logit))

        logit = at(size)
        return chain(logit, (self.log_mean, slope), (self.size, lambda: shape_slope(at, size)))


COUNTS: dict[str, type[Count]] = {"poisson": Poisson, "negative_binomial": NegativeBinomial}


@dataclass(frozen=True)
class Truncated:
    """A count, given that it is at least 1."""

    whole: Count

    def log_mass(self, y: Array) -> Number:
        """log P(Y = y | Y > 0)."""
        return self.whole.log_mass(y) - f.log_complement(self.whole.log_zero())

    def logit(self, y: Array) -> Number:
        """The logit of P(Y <= y | Y > 0)."""
        logit = self.whole.logit(y)
        return logit + f.log_complement(self.whole.log_zero() + f.softplus(-logit))

    def mean(self) -> Array:
        """E[Y | Y > 0]."""
        return claimants_mean(self.whole.log_mean, self.whole.plain_size)

    def span(self, low: float, high: float) -> Array:
        """The whole count's span, from 1."""
        return np.maximum(self.whole.span(low, high), 1)

    def quantile(self, logit: Array) -> Array:
        """The least y whose distribution function reaches the given logit."""
        log_zero = self.whole.log_zero()
        log_any = f.log_complement(log_zero)
        below = f.log_sum(log_zero, log_any - f.softplus(-logit))
        return np.maximum(self.whole.quantile(below - log_any + f.softplus(logit)), 1)


def _search(count: Count, logit: Array) -> Array:
    """Double an upper bound until it holds, then halve the gap, on the rows still open."""
    log_mean, logit = np.broadcast_arrays(count.log_mean, logit)
    low, high = np.full(logit.shape, -1.0), np.full(logit.shape, np.inf)
    trial = np.floor(np.exp(log_mean)) + 1
    rows = np.arange(len(logit))
    while len(rows):
        reached = type(count)(log_mean[rows], count.size).logit(trial) >= logit[rows]
        high[rows[reached]], low[rows[~reached]] = trial[reached], trial[~reached]
        # Beyond 2^52 whole numbers are no longer one apart, and the search would never end.
        rows = rows[(high[rows] - low[rows] > 1) & (low[rows] < 2.0**52)]
        middle = np.floor((low[rows] + high[rows]) / 2)
        trial = np.where(np.isinf(middle), 2 * low[rows] + 1, middle)
    return high
