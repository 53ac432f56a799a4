"""The spread of a pricing-matrix cell's cost around its expectation, by Monte Carlo."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mlpricing.models.copula.dual import Array
from mlpricing.models.copula.likelihood import (
    OWN_DISPERSION,
    count_at,
    dependence_at,
    dispersion_at,
    severity_at,
)
from mlpricing.models.copula.severities import SEVERITIES
from mlpricing.scoring.forms.copula import JointFit

DRAWS = 2000
_CLAIMANTS = 20_000
_BLOCK = 16
_WIDTHS = 24
_COUNT_NODES = 128


@dataclass(frozen=True)
class JointDraws:
    """Draws from a fitted model. Costs come back as multiples of their own mean."""

    fit: JointFit
    random: np.random.Generator

    def members(self, mean_cost: Array, log_mean: Array, chance: Array, members: Array) -> Array:
        """The total cost of a group in which `members` share each row's means and chance to claim.

        Claimants are simulated once and then resampled, so the work hardly grows with the group.
        """
        ratio, logit = self._ratios, self._claimants[1]
        expected, size = members * chance, max(round(members.sum()), 1)
        rows = self.random.choice(len(expected), len(ratio), p=expected / expected.sum())
        counts = count_at(self.fit.candidate, self.fit.shapes, log_mean[rows], True).quantile(logit)
        costs = mean_cost[rows] * ratio * counts
        share = min(expected.sum() / members.sum(), 1.0)
        totals = self._sums(costs / costs.mean(), self.random.binomial(size, share, DRAWS))
        return totals / (size * share)

    def cells(self, mean_cost: Array, log_mean: Array, copies: Array) -> Array:
        """The total cost of rows that are cells themselves, each drawn at its own exposure."""
        logit = self._claimants[1]
        candidate, shapes = self.fit.candidate, self.fit.shapes
        spans = count_at(candidate, shapes, log_mean, False).span(logit[0], logit[-1])
        totals, expected = np.zeros(DRAWS), 0.0
        for row, (low, high) in enumerate(spans):
            # Small counts are all among the nodes. Large ones are interpolated, not searched for.
            nodes = np.unique(np.round(np.geomspace(low + 20, high + 20, _COUNT_NODES)) - 20)
            count = count_at(candidate, shapes, np.full(len(nodes), log_mean[row]), False)
            counts = np.ceil(np.interp(logit, count.logit(nodes), nodes))
            costs = mean_cost[row] * self._averages(counts) * counts
            # Weights can make the copies a fraction.
            drawn = max(round(copies[row]), 1)
            totals += self._sums(costs, np.full(DRAWS, drawn)) * copies[row] / drawn
            expected += copies[row] * costs.mean()
        return totals / expected if expected else totals

    @cached_property
    def _claimants(self) -> tuple[Array, Array]:
        """The logits of average costs, one from each stratum, and those of their counts."""
        candidate, shapes = self.fit.candidate, self.fit.shapes
        a = special.logit((np.arange(_CLAIMANTS) + 0.5) / _CLAIMANTS)
        b = dependence_at(candidate, shapes).draw(a, self.random)
        # In order of the count, which makes interpolation several times faster.
        order = np.argsort(b)
        return a[order], b[order]

    @cached_property
    def _ratios(self) -> Array:
        """The claimants' average costs over their mean."""
        return severity_at(self.fit.candidate, self.fit.shapes).quantile(self._claimants[0])

    def _averages(self, counts: Array) -> Array:
        """`_ratios` for cells with these counts: the next wider table's, narrowed to fit."""
        if OWN_DISPERSION not in self.fit.shapes:
            return self._ratios
        widths, tables = self._tables
        width = np.sqrt(dispersion_at(self.fit.shapes, np.maximum(counts, 1))).clip(max=widths[-1])
        wider = np.searchsorted(widths, width)
        return 1 + (tables[wider, np.arange(len(counts))] - 1) * width / widths[wider]

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """Roots of the dispersion from a huge cell's to one claim's, and the ratios at each."""
        severity = SEVERITIES[self.fit.candidate.severity]
        ends = np.minimum(
            dispersion_at(self.fit.shapes, np.array([np.inf, 1])), 2 * severity.bounds[1]
        )
        widths = np.linspace(ends[0] ** 0.5, ends[1] ** 0.5, _WIDTHS)
        return widths, np.array([severity(each**2).quantile(self._claimants[0]) for each in widths])

    def _sums(self, pool: Array, sizes: Array) -> Array:
        """Sums of `sizes` random picks from `pool`, in blocks where they are many."""
        if sizes.max() > _BLOCK**2:
            blocks = sum(self.random.permutation(pool) for _ in range(_BLOCK))
            return self._sums(np.asarray(blocks), sizes // _BLOCK) + self._sums(
                pool, sizes % _BLOCK
            )
        picks = pool[self.random.integers(len(pool), size=sizes.sum())]
        return np.bincount(np.repeat(np.arange(len(sizes)), sizes), picks, len(sizes))
