"""The distribution of a member's cost in a whole year, given that member's pure premium."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

# Figures are worked out at pure premiums 1% apart, and interpolated between them. So a quote costs
# one search, however many scenarios there are.
_STEP = 0.01
# Those premiums reach this many times beyond the fitted ones. Further out, the nearest serves.
_REACH = 30.0


@dataclass(frozen=True, kw_only=True, eq=False)
class CostDistribution:
    """Scenarios of a year's cost, from the cheapest to the dearest, for each band of premium.

    A member between two bands' centres takes a mix of their scenarios, by the logarithm of the
    premium. Amounts are in the money of the pure premium.
    """

    # The chance of each scenario.
    chances: np.ndarray
    # The pure premium at the centre of each band, rising; and the lowest and highest fitted.
    centres: np.ndarray
    low: float
    high: float
    # By band and scenario, the cost and the number of claims, both per unit of pure premium.
    # Each band's `ratios` have a mean of 1.
    ratios: np.ndarray
    claims: np.ndarray

    @cached_property
    def knots(self) -> np.ndarray:
        """Give the pure premiums at which figures are worked out."""
        first = math.log(self.low / _REACH)
        return np.exp(np.arange(first, math.log(self.high * _REACH), _STEP))

    def scenarios(self, premium: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the cost and the number of claims, by premium and scenario."""
        place = np.interp(np.log(premium), np.log(self.centres), np.arange(len(self.centres)))
        below = place.astype(int)
        above = np.minimum(below + 1, len(self.centres) - 1)
        part = (place - below)[:, None]

        def mixed(table: np.ndarray) -> np.ndarray:
            return premium[:, None] * (table[below] + part * (table[above] - table[below]))

        return mixed(self.ratios), mixed(self.claims)

    def mean_share(self, shares: np.ndarray, premium: np.ndarray) -> np.ndarray:
        """Interpolate a share of the premium that is known at the `knots`.

        The amount is interpolated, not the share, since terms make it linear in stretches.
        """
        inside = np.clip(premium, self.knots[0], self.knots[-1])
        return np.interp(inside, self.knots, shares * self.knots) / inside

    def quantile(self, level: float, premium: np.ndarray) -> np.ndarray:
        """Give the cost that each member stays within with probability `level`."""
        by_band = [np.interp(-math.log1p(-level), self._depths, own) for own in self.ratios]
        return premium * np.interp(np.log(premium), np.log(self.centres), by_band)

    def above(self, amount: float, premium: np.ndarray) -> np.ndarray:
        """Give each member's chance of a cost above `amount`."""
        costs = self._costs_at_knots
        within = (costs <= amount).sum(axis=1)
        upper = np.clip(within, 1, len(self.chances) - 1)
        rows = np.arange(len(costs))
        start = costs[rows, upper - 1]
        width = costs[rows, upper] - start
        part = np.divide(amount - start, width, out=np.zeros(len(costs)), where=width > 0)
        chance = np.exp(-np.interp(upper - 1 + part, np.arange(len(self.chances)), self._depths))
        chance[within == 0] = 1.0
        chance[within == len(self.chances)] = 0.0
        return np.interp(premium, self.knots, chance)

    @cached_property
    def _costs_at_knots(self) -> np.ndarray:
        return self.scenarios(self.knots)[0]

    @cached_property
    def _depths(self) -> np.ndarray:
        """Give -log of the chance to exceed each scenario, which stands at its slice's middle."""
        return -np.log(np.cumsum(self.chances[::-1])[::-1] - self.chances / 2)

    def as_json(self) -> dict[str, Any]:
        tables = ("chances", "centres", "ratios", "claims")
        return {"low": self.low, "high": self.high} | {n: getattr(self, n).tolist() for n in tables}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "CostDistribution":
        return cls(
            chances=np.array(saved["chances"]),
            centres=np.array(saved["centres"]),
            low=saved["low"],
            high=saved["high"],
            ratios=np.array(saved["ratios"]),
            claims=np.array(saved["claims"]),
        )
