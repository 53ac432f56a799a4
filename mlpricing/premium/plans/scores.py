"""How well a distribution of cost, and the plans priced from it, fit years that it has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.premium.plans.scenarios import MemberYears, pinball
from mlpricing.scoring.plans import Cover, Plan, PlanPrices

_LEVELS = (0.5, 0.9, 0.99)
# The amounts of the curves, as multiples of the mean cost.
_AMOUNTS = (0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10, 15, 25, 50, 100)
_FIFTHS = 5
# A plan's payments miss if they are this far off, by so many standard errors. With fewer years in
# its layer, a heavy tail makes the standard error itself too unsure.
_MISS = 0.05
_STD_ERRORS = 3
_LEAST_PAID = 100


@dataclass(frozen=True, kw_only=True)
class PlanChecks:
    """Predictions beside what members cost. Amounts are in the target period's money."""

    # Whether the years are the test rows'. Otherwise the distribution was learnt on them.
    tested: bool
    years: int
    # The leaderboard's columns, without their `test_`.
    scores: Mapping[str, float]
    # The contents of cost_above.csv and plan_shares.csv.
    above: pd.DataFrame
    shares: pd.DataFrame


def check_plans(
    prices: PlanPrices, years: Mapping[Cover, MemberYears], least: int, *, tested: bool
) -> PlanChecks:
    """Score `prices` on the `years`. No actual figure rests on fewer than `least` of them."""
    whole = years[None]
    scores = {}
    losses = []
    for level in _LEVELS:
        quantile = prices.distributions[None].quantile(level, whole.premium)
        losses.append(np.average(pinball(whole.cost, quantile, level), weights=whole.weight))
        covered = whole.cost <= quantile * (1 + 1e-9)
        scores[f"coverage_{level}"] = float(np.average(covered, weights=whole.weight))
    shares = []
    for name, plan in prices.plans.items():
        sums = _by_fifth(prices, name, years[plan.benefits], _shares(prices, name, years))
        total = sums.sum()
        ratio = total["paid"] / total["expected"] if total["expected"] else np.nan
        scores[f"actual_over_expected_{name}"] = float(ratio)
        columns = {
            "plan": name,
            "fifth": sums.index + 1,
            "projected_premium": sums["premium"] / sums["weight"] / plan.usage,
            "share": sums["expected"] / sums["premium"],
            "actual_share": (sums["paid"] / sums["cost"]).where(sums["costly"] >= least),
        }
        shares.append(pd.DataFrame(columns))
    return PlanChecks(
        tested=tested,
        years=len(whole),
        scores={"pinball": float(np.mean(losses))} | scores,
        above=_above(prices, whole, least),
        shares=pd.concat(shares, ignore_index=True) if shares else pd.DataFrame(),
    )


def missed_payments(prices: PlanPrices, years: Mapping[Cover, MemberYears]) -> dict[str, float]:
    """Give actual over expected payments in `years`, for the plans that miss them beyond chance.

    Costs are first brought to the premiums' total, so only the plan's share is judged.
    """
    missed = {}
    for name, plan in prices.plans.items():
        own = years[plan.benefits]
        level = (own.weight @ own.premium) / (own.weight @ own.cost or 1.0)
        paid = own.weight * prices.payments(name, own.cost * level, own.claims * level)
        if np.count_nonzero(paid) < _LEAST_PAID:
            continue
        share = _shares(prices, name, years)
        expected = own.weight * own.premium * share * prices.projection * plan.usage
        gap = paid - expected
        # The part of the gap that follows the cost is no chance, since the costs' total is fixed.
        deviation = own.weight * (own.cost * level - own.premium)
        chance = gap - deviation * (gap @ deviation) / (deviation @ deviation or 1.0)
        if abs(gap.sum()) > max(_MISS * expected.sum(), _STD_ERRORS * np.sqrt(chance @ chance)):
            missed[name] = float(paid.sum() / expected.sum())
    return missed


def _shares(prices: PlanPrices, name: str, years: Mapping[Cover, MemberYears]) -> np.ndarray:
    """Give the share that each year is charged, of the premium for what the plan covers."""
    own = years[prices.plans[name].benefits]
    if name not in prices.same_shares:
        return prices.share_of_covered(name, own.premium)
    whole = years[None]
    covered = (own.weight @ own.premium) / (whole.weight @ whole.premium)
    return np.full(len(own), prices.same_shares[name] / covered)


def _by_fifth(prices: PlanPrices, name: str, years: MemberYears, share: np.ndarray) -> pd.DataFrame:
    """Sum what the plan paid and expected to, by fifth of the premium for what it covers."""
    scale = prices.projection * prices.plans[name].usage
    premium = years.premium * scale
    amounts = {
        "weight": np.ones(len(years)),
        "premium": premium,
        "cost": years.cost * scale,
        "expected": premium * share,
        "paid": prices.payments(name, years.cost, years.claims),
    }
    relative = np.round(years.premium / years.premium.mean(), 6)
    cuts = np.quantile(relative, np.arange(1, _FIFTHS) / _FIFTHS)
    table = pd.DataFrame(amounts).mul(years.weight, axis=0).assign(costly=years.cost > 0)
    return table.groupby(np.searchsorted(cuts, relative)).sum()


def _above(prices: PlanPrices, years: MemberYears, least: int) -> pd.DataFrame:
    """Give the shares of members, and of cost, above each of several amounts."""
    distribution = prices.distributions[None]
    weight = years.weight / years.weight.sum()
    premium = np.sort(years.premium)
    order = np.argsort(years.premium, kind="stable")
    cost, _ = distribution.scenarios(distribution.knots)
    rows = []
    for amount in np.multiply(_AMOUNTS, weight @ years.premium):
        paid = Plan(deductible=amount).pays(cost, np.zeros(1)) @ distribution.chances
        excess = premium * distribution.mean_share(paid / distribution.knots, premium)
        row = {
            "amount": amount * prices.projection,
            "members": weight[order] @ distribution.above(amount, premium),
            "actual_members": np.nan,
            "cost": weight[order] @ excess / (weight @ years.premium),
            "actual_cost": np.nan,
        }
        if np.count_nonzero(years.cost > amount) >= least:
            row["actual_members"] = weight @ (years.cost > amount)
            row["actual_cost"] = weight @ np.maximum(years.cost - amount, 0) / (weight @ years.cost)
        rows.append(row)
    return pd.DataFrame(rows)
