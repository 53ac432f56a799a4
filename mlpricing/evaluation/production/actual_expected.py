"""Actual against expected, with intervals from the members' own deviations.

Counts are overdispersed and costs have long tails, so no distribution is assumed for a member.
A member's rows are summed first, since they are not independent.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from mlpricing.models.parts import PREMIUM

# With fewer members who claimed, an interval would rest on too little to mean anything.
LEAST_CLAIMANTS = 20


@dataclass
class ActualExpected:
    """Running sums for each of `size` groups. No member may be in two calls of `add`."""

    size: int
    # Of the members' actual a and expected e: a, e, a², a·e, e², those with a > 0, and all.
    sums: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.sums = np.zeros((7, self.size))

    def add(
        self, member: np.ndarray, group: np.ndarray | int, actual: np.ndarray, expected: np.ndarray
    ) -> None:
        pairs, pair = np.unique(member * self.size + group, return_inverse=True)
        a = np.bincount(pair, actual)
        e = np.bincount(pair, expected)
        terms = a, e, a * a, a * e, e * e, a > 0, np.ones(len(pairs))
        for total, term in zip(self.sums, terms, strict=True):
            total += np.bincount(pairs % self.size, term, self.size)

    @property
    def actual(self) -> np.ndarray:
        return self.sums[0]

    @property
    def expected(self) -> np.ndarray:
        return self.sums[1]

    @property
    def claimants(self) -> int:
        return int(self.claimants_by_group.sum())

    @property
    def claimants_by_group(self) -> np.ndarray:
        return self.sums[5]

    @property
    def members(self) -> np.ndarray:
        return self.sums[6]

    @property
    def ratio(self) -> np.ndarray:
        return self.actual / np.where(self.expected > 0, self.expected, np.nan)

    def interval(
        self, miss: float, widening: np.ndarray | float = 1.0, unpaid: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on each group's ratio that miss the truth with probability `miss`.

        `widening` multiplies the variance, for the noise in the expected amounts themselves.
        `unpaid` is the standard error of the completion in the actual amounts, as a share of them.
        """
        actual, _, squares, products, weights = self.sums[:5]
        variance = residual_squares(np.nan_to_num(self.ratio), squares, products, weights)
        low, high = gamma_interval(actual, variance * widening + (unpaid * actual) ** 2, miss)
        expected = np.where(self.expected > 0, self.expected, np.nan)
        return low / expected, high / expected


def residual_squares(ratio: Any, squares: Any, products: Any, weights: Any) -> Any:
    """The sum of (a − ratio·e)² over members, from their sums of a², a·e and e².

    It is the variance of the total of a, and over the squared total of e that of the ratio.
    """
    return np.maximum(squares - 2 * ratio * products + ratio**2 * weights, 0)


def gamma_interval(
    total: np.ndarray, variance: np.ndarray, miss: float
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the means of positive, skewed totals, by gamma distributions with their variance.

    A group that happened to have no large claim has both a low total and a low variance. So the
    upper bound takes the dispersion of all the groups where that is larger, and allows for one
    more claim of that size. For a Poisson count these are the exact bounds.
    """
    tiny = 1e-12 * max(float(total.sum()), 1.0)
    own = np.maximum(variance / np.maximum(total, tiny), tiny)
    larger = np.maximum(own, variance.sum() / max(float(total.sum()), tiny))
    low = stats.gamma.ppf(miss / 2, np.maximum(total, tiny) / own, scale=own)
    high = stats.gamma.isf(miss / 2, total / larger + 1, scale=larger)
    return np.where(total > 0, low, 0.0), high if total.any() else np.full(len(total), np.inf)


@dataclass
class PairedLoss:
    """By how much one model's premium deviance exceeds another's, per unit of exposure."""

    # Of the members' difference d and exposure x: d, x, d², d·x, x².
    sums: np.ndarray = field(default_factory=lambda: np.zeros(5))
    # The sum of exposure times the root of the other model's price.
    roots: float = 0.0

    def add(
        self,
        member: np.ndarray,
        exposure: np.ndarray,
        cost: np.ndarray,
        expected: np.ndarray,
        other: np.ndarray,
    ) -> None:
        """`expected` and `other` are the two models' costs over each row's exposure."""
        ours, theirs = (PREMIUM.loss(cost, exposure, each / exposure) for each in (expected, other))
        d = np.bincount(member, 2 * (ours - theirs))
        x = np.bincount(member, exposure)
        self.sums += [d.sum(), x.sum(), d @ d, d @ x, x @ x]
        self.roots += float(np.sqrt(other * exposure).sum())

    def gap_of_error(self, share: float) -> float:
        """Give the gap that an error of this `share` in every price would make.

        Near a true price m, the Tweedie deviance of power 1.5 grows by share² times the root of m.
        """
        return share**2 * self.roots / float(self.sums[1])

    @property
    def gap(self) -> float:
        return float(self.sums[0] / self.sums[1])

    @property
    def std_error(self) -> float:
        _, exposure, squares, products, weights = self.sums
        return float(np.sqrt(residual_squares(self.gap, squares, products, weights)) / exposure)


def stability_index(before: np.ndarray, after: np.ndarray) -> float:
    """The population stability index of two mixes. A share counts as at least 0.01%."""
    p, q = (np.maximum(amounts / amounts.sum(), 1e-4) for amounts in (before, after))
    return float((q - p) @ np.log(q / p))
