"""Each plan's actuarial value, its own margin, and its premium."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mlpricing.config.premium import Margin, PremiumSection
from mlpricing.errors import InputError, nearest
from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.margin.outlook import CostOutlook
from mlpricing.premium.margin.risk import Risk
from mlpricing.premium.plans.calibration import calibrate
from mlpricing.premium.plans.scenarios import MemberYears, learn_distribution
from mlpricing.premium.result import ModelWithLoadings
from mlpricing.premium.target import TargetPremiums
from mlpricing.scoring.plans import Cover, Plan, PlanPrices, covered_part

# A layer that fewer years reach rests on the fitted tail, and its spread cannot be seen in them.
FEW_REACH = 30
# The tail beyond what one history in twenty would show says nothing of a usual margin.
_RARE_HISTORY = 0.05
_COLUMNS = (
    "plan",
    "actuarial_value",
    "expected_cost",
    "margin",
    "commercial_premium",
    "std_dev",
    "coverage",
    "years_reaching",
)


def plans_of(section: PremiumSection, benefits: Sequence[str]) -> dict[str, Plan]:
    """Turn `premium.plans` into terms on these `benefits`."""
    plans = {}
    for name, given in section.plans.items():
        cover = None
        for benefit in given.benefits or ():
            if benefit not in benefits:
                hint = nearest(benefit, benefits) or f" The data has {', '.join(benefits)}."
                raise InputError(f"premium.plans.{name}.benefits: there is no {benefit!r}.{hint}")
        if given.benefits and set(given.benefits) != set(benefits):
            cover = tuple(benefit for benefit in benefits if benefit in given.benefits)
        plans[name] = Plan(**given.model_dump(exclude={"benefits"}), benefits=cover)
    return plans


def learn_plans(
    plans: Mapping[str, Plan],
    years: Mapping[Cover, MemberYears],
    assumptions: Assumptions,
    least: int,
) -> PlanPrices:
    """Learn the distributions, with no scenario from fewer than `least` years."""
    return PlanPrices(
        distributions={cover: learn_distribution(own, least) for cover, own in years.items()},
        plans=plans,
        projection=assumptions.projection,
        frequency_trend=assumptions.trend("frequency"),
        loadings=dict.fromkeys(plans, 1.0),
    )


def load_plans(
    prices: PlanPrices,
    years: Mapping[Cover, MemberYears],
    targets: Mapping[Cover, TargetPremiums],
    risk: Risk,
    section: PremiumSection,
    charges: float,
) -> tuple[PlanPrices, pd.DataFrame]:
    """Give each plan its margin and the `charges`. The table is the content of plans.csv."""
    dearer = dataclasses.replace(prices, projection=1.01 * prices.projection)
    whole = targets[None].total * prices.projection
    exposure = targets[None].exposure.sum()
    rows = []
    for name, plan in prices.plans.items():
        target = targets[plan.benefits]
        expected = _total_payments(prices, name, target)
        own = years[plan.benefits]
        margin = 0.0 if isinstance(section.margin, Margin) else section.margin
        std_dev = 0.0
        coverage = 1.0
        if expected > 0:
            # A deductible stays put, so the plan bears more than its share of an error of level.
            leverage = math.log(_total_payments(dearer, name, target) / expected, 1.01)
            outlook = plan_outlook(prices, name, own, years[None], risk.outlook, expected, leverage)
            if isinstance(section.margin, Margin):
                margin = outlook.margin(risk.confidence)
            total = outlook.total_cost()
            std_dev = total.std_dev / exposure
            coverage = total.probability(expected * (1 + margin))
        rows.append(
            {
                "plan": name,
                "actuarial_value": expected / (whole * plan.usage),
                "expected_cost": expected / exposure,
                "margin": margin,
                "commercial_premium": expected / exposure * (1 + margin) / (1 - charges),
                "std_dev": std_dev,
                "coverage": coverage,
                "years_reaching": np.count_nonzero(prices.payments(name, own.cost, own.claims)),
            }
        )
    loadings = {str(row["plan"]): (1 + float(row["margin"])) / (1 - charges) for row in rows}
    return dataclasses.replace(prices, loadings=loadings), pd.DataFrame(rows, columns=_COLUMNS)


def load_same_shares(
    prices: PlanPrices,
    years: Mapping[Cover, MemberYears],
    target: TargetPremiums,
    result: ModelWithLoadings,
    section: PremiumSection,
    least: int,
) -> tuple[PlanPrices, pd.DataFrame]:
    """Load the plans of a tariff within limits, which charges all members one share.

    Limits draw premiums together, but not costs. So the share comes from what members cost.
    """
    assert result.assumptions and result.risk
    costs = {}
    targets = {}
    for cover, own in years.items():
        costs[cover], targets[cover] = calibrate(own, target, cover)
    learnt = learn_plans(prices.plans, costs, result.assumptions, least)
    charges = sum(result.assumptions.charges.values())
    loaded, table = load_plans(learnt, costs, targets, result.risk, section, charges)
    shares = dict(zip(table["plan"], table["actuarial_value"].tolist(), strict=True))
    return dataclasses.replace(prices, loadings=loaded.loadings, same_shares=shares), table


def _total_payments(prices: PlanPrices, name: str, target: TargetPremiums) -> float:
    plan = prices.plans[name]
    covered = covered_part(target.by_benefit, plan.benefits)
    paid = covered * prices.share_of_covered(name, covered)
    return float(target.exposure @ paid) * prices.projection * plan.usage


def plan_outlook(
    prices: PlanPrices,
    name: str,
    years: MemberYears,
    of_all_cost: MemberYears,
    outlook: CostOutlook,
    expected: float,
    leverage: float,
) -> CostOutlook:
    """Turn the `outlook` of the whole cost into that of a plan's `expected` payments.

    Its sums of deviations are scaled as the plan's terms scale those of members' years. So it
    keeps every allowance for weights, renewal and the years that set the level.
    """
    paid = prices.payments(name, years.cost, years.claims)
    scale = prices.projection * prices.plans[name].usage
    mean = years.premium * scale * prices.share_of_covered(name, years.premium)
    moments = _moments(paid - mean, years.weight)
    if np.count_nonzero(paid) < FEW_REACH:
        moments = np.maximum(moments, _fitted_moments(prices, name, years))
    whole = _moments(
        (of_all_cost.cost - of_all_cost.premium) * prices.projection, of_all_cost.weight
    )
    squares, cubes = np.divide(moments, whole, out=np.zeros(2), where=whole > 0)
    return dataclasses.replace(
        outlook,
        deviations=outlook.deviations.scaled(squares, cubes),
        expected=expected,
        level_error=leverage * outlook.level_error,
    )


def _moments(deviation: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.array([np.average(np.abs(deviation) ** k, weights=weight) for k in (2, 3)])


def _fitted_moments(prices: PlanPrices, name: str, years: MemberYears) -> np.ndarray:
    """Take the second and third moments of a year's payments from the scenarios."""
    distribution = prices.distributions[prices.plans[name].benefits]
    premiums = np.quantile(years.premium, (np.arange(200) + 0.5) / 200)
    paid = prices.payments(name, *distribution.scenarios(premiums))
    beyond = np.cumsum(distribution.chances[::-1])[::-1]
    last = np.count_nonzero(beyond >= _RARE_HISTORY / len(years)) - 1
    paid = np.minimum(paid, paid[:, [last]])
    deviation = np.abs(paid - (paid @ distribution.chances)[:, None])
    return np.array([(deviation**k @ distribution.chances).mean() for k in (2, 3)])
