"""Plans with terms on a member's total for a year, and each member's price under them."""

import dataclasses
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from .cost_distribution import CostDistribution

# The benefits that a plan covers, in the model's order. None stands for all.
Cover = tuple[str, ...] | None


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The keys of one of `premium.plans`. Amounts are in the target period's money."""

    deductible: float = 0.0
    coinsurance: float = 0.0
    out_of_pocket: float | None = None
    limit: float | None = None
    per_claim: float = 0.0
    usage: float = 1.0
    benefits: Cover = None

    def pays(self, cost: np.ndarray, claims: np.ndarray) -> np.ndarray:
        """Give what the plan pays of a year's `cost`, before any effect of its `usage`."""
        first = np.minimum(self.per_claim * claims, cost)
        paid = np.maximum(cost - first - self.deductible, 0) * (1 - self.coinsurance)
        if self.out_of_pocket is not None:
            paid = np.maximum(paid, cost - self.out_of_pocket)
        if self.limit is not None:
            paid = np.minimum(paid, self.limit)
        return paid


@dataclass(frozen=True, kw_only=True, eq=False)
class PlanPrices:
    """What a model needs to price plans, and to give quantiles of a member's cost."""

    # Of the cost of all benefits, and of each other set that a plan covers.
    distributions: Mapping[Cover, CostDistribution]
    plans: Mapping[str, Plan]
    # From the base to the target period: the multipliers on the cost, and on the number of claims.
    projection: float = 1.0
    frequency_trend: float = 1.0
    # By plan, its commercial premium over its expected payments.
    loadings: Mapping[str, float] = field(default_factory=dict)
    # By plan, the one share that all members are charged, where a tariff's limits must hold.
    same_shares: Mapping[str, float] = field(default_factory=dict)

    @property
    def outputs(self) -> list[str]:
        return [f"{figure}_{name}" for name in self.plans for figure in ("share", "premium")]

    def prices(self, by_benefit: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Give the columns `outputs` of members with these pure premiums."""
        pure = covered_part(by_benefit, None)
        columns = {}
        for name, plan in self.plans.items():
            if name in self.same_shares:
                share = np.full(len(pure), self.same_shares[name])
            else:
                covered = covered_part(by_benefit, plan.benefits)
                share = self.share_of_covered(name, covered) * (covered / pure)
            loading = self.projection * plan.usage * self.loadings[name]
            columns[f"share_{name}"] = share
            columns[f"premium_{name}"] = pure * share * loading
        return columns

    def share_of_covered(self, name: str, covered: np.ndarray) -> np.ndarray:
        """Give the plan's share of the benefits that it covers, from their pure premium."""
        distribution = self.distributions[self.plans[name].benefits]
        return np.minimum(distribution.mean_share(self.shares_at_knots[name], covered), 1.0)

    def payments(self, name: str, cost: np.ndarray, claims: np.ndarray) -> np.ndarray:
        """Give what the plan would pay in the target period, for years of the base period."""
        plan = self.plans[name]
        projected = cost * (self.projection * plan.usage)
        return plan.pays(projected, claims * (self.frequency_trend * plan.usage))

    @cached_property
    def shares_at_knots(self) -> dict[str, np.ndarray]:
        """Work out each plan's share at the knots of its distribution."""
        shares = {}
        for name, plan in self.plans.items():
            distribution = self.distributions[plan.benefits]
            cost, claims = distribution.scenarios(distribution.knots)
            whole = cost * (self.projection * plan.usage) @ distribution.chances
            shares[name] = self.payments(name, cost, claims) @ distribution.chances / whole
        return shares

    def as_json(self) -> dict[str, Any]:
        return {
            "distributions": [
                {"benefits": cover} | own.as_json() for cover, own in self.distributions.items()
            ],
            "plans": {name: dataclasses.asdict(plan) for name, plan in self.plans.items()},
            "projection": self.projection,
            "frequency_trend": self.frequency_trend,
            "loadings": dict(self.loadings),
            "same_shares": dict(self.same_shares),
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "PlanPrices":
        def cover(own: Mapping[str, Any]) -> Cover:
            return None if own["benefits"] is None else tuple(own["benefits"])

        return cls(
            distributions={
                cover(own): CostDistribution.from_json(own) for own in saved["distributions"]
            },
            plans={
                name: Plan(**own | {"benefits": cover(own)}) for name, own in saved["plans"].items()
            },
            projection=saved["projection"],
            frequency_trend=saved["frequency_trend"],
            loadings=saved["loadings"],
            same_shares=saved["same_shares"],
        )


def covered_part(by_benefit: Mapping[str, np.ndarray], cover: Cover) -> np.ndarray:
    """Add up a figure over the benefits in `cover`."""
    first, *others = (by_benefit[name] for name in cover or by_benefit)
    return sum(others, first)


def cost_columns(
    plans: PlanPrices | None, pure_premium: np.ndarray, quantiles: Any = None, above: Any = None
) -> dict[str, np.ndarray]:
    """Give `quantile_Q` and `above_X`, of a whole year's cost at the target period's prices.

    Each of `quantiles` and `above` is None, a number, a list of them, or text with commas.
    """
    levels = _numbers(quantiles, "--quantiles", 1.0, "a probability between 0 and 1, such as 0.95")
    amounts = _numbers(above, "--above", math.inf, "an amount of at least 0, such as 50000")
    if 0 in levels:
        raise InputError("--quantiles 0: give a probability between 0 and 1, such as 0.95")
    if not levels and not amounts:
        return {}
    if plans is None:
        raise InputError(
            f"{'--quantiles' if levels else '--above'}: the model has no distribution of cost. "
            "Run its experiment with premium.plans, or with `premium: {distribution: true}`."
        )
    distribution = plans.distributions[None]
    columns = {}
    for level in levels:
        in_base_money = distribution.quantile(level, pure_premium)
        columns[f"quantile_{level:.15g}"] = in_base_money * plans.projection
    for amount in amounts:
        chance = distribution.above(amount / plans.projection, pure_premium)
        columns[f"above_{amount:.15g}"] = chance
    return columns


def _numbers(given: Any, key: str, below: float, expected: str) -> list[float]:
    if given is None or (isinstance(given, str) and not given):
        return []
    numbers = []
    for each in given.split(",") if isinstance(given, str) else np.ravel(given).tolist():
        try:
            number = math.nan if isinstance(each, bool) else float(each)
        except (TypeError, ValueError):
            number = math.nan
        if not 0 <= number < below:
            raise InputError(f"{key} {each}: give {expected}")
        numbers.append(number)
    # No one writes 050 for 50, so it is the end of an amount such as 12,050.
    if isinstance(given, str) and re.search(r"(^|,)0\d", given):
        raise InputError(f"{key} {given}: a comma parts two values. Give {expected}")
    return numbers
