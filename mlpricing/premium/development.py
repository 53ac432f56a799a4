"""The figures of a rate filing: from the base period's paid claims to the rates for each age."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.derived.completion import Completion
from mlpricing.data.periods import by_period
from mlpricing.data.training.rows import Rows
from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.plans.years import unpaid_share
from mlpricing.premium.target import Target, TargetPremiums
from mlpricing.scoring.factors import MISSING, Numeric
from mlpricing.scoring.model import PricingModel

# "age", "age_band" or "xage", but not "coverage".
_AGE = re.compile(r"(?<![a-z])x?age(?![a-z])|(?-i:(?<=[a-z])Age|^[Aa]ge(?=[A-Z]))", re.IGNORECASE)
# No one is older, so a number with more whole values is no age in years.
_MOST_AGES = 125


@dataclass(frozen=True, kw_only=True)
class BaseClaims:
    """The totals of the base period's rows, in the money of their own time."""

    exposure: float
    paid: float
    completed: float
    # The cost above `data.cap`, and the share that all fitted rows add to the rest for such cost.
    above_cap: float
    pooling_charge: float


def base_claims(
    base: Rows,
    fitted: Rows,
    index: Mapping[str, float],
    completion: Completion | None,
    sample: float,
) -> BaseClaims:
    """Sum the `base` rows, which are the share `sample` of all. `index` restated their costs."""
    terms = {"cost": base.total("cost"), "kept": f"{base.total('fit_cost')} * insured_value"}
    own_money = {name: f"{sql} / {by_period(index)}" for name, sql in terms.items()}
    sums = base.sums(own_money | {"exposure": "raw_exposure"}).iloc[0] / sample
    cost, kept = fitted.sums(terms).iloc[0]
    unpaid = unpaid_share(completion, base.distinct("period") - {None}) if completion else 0.0
    return BaseClaims(
        exposure=float(sums["exposure"]),
        paid=float(sums["cost"] * (1 - unpaid)),
        completed=float(sums["cost"]),
        above_cap=round(float(sums["cost"] - sums["kept"]), 6),
        pooling_charge=round(float(cost / kept - 1), 12),
    )


@dataclass(frozen=True)
class RatesByAge:
    """Means over the target's members. The first column of `table` is the level of `factor`."""

    factor: str
    table: pd.DataFrame
    # Each benefit's share of the target's pure premium.
    benefit_mix: Mapping[str, float]


def rates_by_age(
    model: PricingModel,
    target: Target,
    premiums: TargetPremiums,
    assumptions: Assumptions,
    others: Sequence[str],
) -> RatesByAge:
    """Average the prices by whole age. A model without an age takes the first of `others`."""
    ages = [age.name for age in model.ages] + [f.name for f in model.rated if _AGE.search(f.name)]
    names = [factor.name for factor in model.factors]
    name = next(each for each in [*ages, *others, *names] if each in names)
    factor = model.factors[names.index(name)]
    codes = target.codes[:, names.index(name)]
    labels: Sequence[str | int] = factor.labels
    places = factor.positions(codes)
    if name in ages and isinstance(factor, Numeric) and 1 < factor.high - factor.low < _MOST_AGES:
        years, places = np.unique(np.floor(codes), return_inverse=True)
        labels = [MISSING if np.isnan(year) else int(year) for year in years]
    commercial = premiums.payments(assumptions) / assumptions.for_claims
    prices = {"pure_premium": premiums.pure, "commercial_premium": commercial}
    if model.plans:
        prices |= model.plans.prices(premiums.by_benefit)
    plans = list(model.plans.plans) if model.plans else []
    shown = ["pure_premium", "commercial_premium", *(f"premium_{plan}" for plan in plans)]
    amounts = {column: prices[column] for column in shown}
    amounts |= {f"share_{plan}": prices[f"share_{plan}"] * prices["pure_premium"] for plan in plans}
    sums = pd.DataFrame(amounts).mul(target.exposure, axis=0).assign(exposure=target.exposure)
    sums = sums.groupby(places).sum().query("exposure > 0")
    table = sums[shown].div(sums["exposure"], axis=0)
    for plan in plans:
        table[f"share_{plan}"] = sums[f"share_{plan}"] / sums["pure_premium"]
    table.insert(0, "exposure", sums["exposure"])
    table.insert(0, "level", pd.Series([labels[at] for at in sums.index], sums.index, object))
    mix = {
        benefit: float(target.exposure @ own) / premiums.total
        for benefit, own in premiums.by_benefit.items()
    }
    return RatesByAge(name, table.reset_index(drop=True), mix)
