"""What the amounts of a claims file say: the moments of one claim, and the effect of sharing."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.config.data import DataSection
from mlpricing.config.premium import CostSharing
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import literal
from mlpricing.data.training.adjustments import index_sql
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.premium.multiplicative import band_keys
from mlpricing.premium.period import PricePeriod
from mlpricing.scoring.factors import Factor, encode

# A level's share is uneven when it is this far from its benefits', in size and in standard errors.
_UNEVEN = 0.1
_BEYOND_CHANCE = 5.0


@dataclass(frozen=True)
class Shares:
    """The share of the cost that the plan pays."""

    overall: float
    by_benefit: Mapping[str, float]


@dataclass(frozen=True)
class UnevenShare:
    """For one level of a factor, the plan pays 1 + `gap` times what the benefits' shares give."""

    factor: str
    level: str
    gap: float


def claims_of(
    rows: Rows, fitted: str, portfolio: Portfolio, data: DataSection, period: PricePeriod
) -> Rows:
    """Give the claims of the rows that are `fitted`, each with its member's weight and factors.

    `amount` is in money of the base period. A refund cancels a claim of the same amount, or else
    lowers all of the member's claims alike. Where a control takes out the trend, only the base
    period's claims are of the size that prices stand for, so a benefit that has any keeps those.
    """
    index = "1" if data.index is None else index_sql(data.index, portfolio.periods, period.base)
    places = list(enumerate(rows.benefits))
    kept = list(rows.columns.values())
    if rows.weighted:
        kept.append("weight")
    members = f"""SELECT member, period, {period.in_span} AS in_span,
            {", ".join(f"sum(cost_{i}) AS net_{i}" for i, _ in places)},
            {", ".join(f"arg_min_null({name}, (row_id, exposure)) AS {name}" for name in kept)}
        FROM {rows.source} GROUP BY member, period HAVING bool_or({fitted})"""
    net = " ".join(f"WHEN {literal(benefit)} THEN net_{i}" for i, benefit in places)
    source = f"""(
        SELECT benefit, in_span, {", ".join(kept)},
            amount * least(round((CASE benefit {net} END) / sum(amount) OVER own, 9), 1) AS amount
        FROM (SELECT *, cost * {index} AS amount FROM {_standing(portfolio)}) c
        JOIN ({members}) m ON c.member = m.member AND c.period IS NOT DISTINCT FROM m.period
        WINDOW own AS (PARTITION BY c.member, c.period, benefit))"""
    claims = dataclasses.replace(rows, source=source).where("amount > 0")
    if period.time_controls and period.span:
        recent = ", ".join(map(literal, sorted(claims.where("in_span").distinct("benefit"))))
        return claims.where(f"in_span OR benefit NOT IN ({recent})") if recent else claims
    return claims


def _standing(portfolio: Portfolio) -> str:
    """Leave out a claim for each refund of the same member, period, benefit and amount."""
    claims = f"SELECT member, period, benefit, cost FROM {portfolio.claims}"
    refunds = f"SELECT member, period, benefit, -cost FROM {portfolio.refunds}"
    return f"({claims} EXCEPT ALL {refunds})" if portfolio.refunds else f"({claims})"


def claim_moments(claims: Rows, trend: float) -> tuple[float, float, float]:
    """Take the first three raw moments of one claim, with every amount times `trend`."""
    count, *sums = claims.sums({str(k): f"amount ** {k}" for k in range(4)}).iloc[0].tolist()
    first, second, third = (total / count * trend**k for k, total in enumerate(sums, 1))
    return first, second, third


def shares_paid(claims: Rows, terms: CostSharing, trend: float) -> Shares:
    """Apply the terms to each claim. Amounts are trended first, as a deductible stays put."""
    amount, paid = _amount_and_paid(terms, trend)
    sums = claims.sums({"paid": paid, "cost": amount}, {"benefit": "benefit"}).set_index("benefit")
    if not sums["paid"].sum() > 0:
        raise InputError(
            f"premium.cost_sharing: no claim exceeds the deductible of {terms.deductible:g}, so "
            "the plan would pay nothing. Lower it."
        )
    overall = float(sums["paid"].sum() / sums["cost"].sum())
    own = sums["paid"] / sums["cost"]
    return Shares(overall, {name: float(own.get(name, overall)) for name in claims.benefits})


def uneven_share(
    claims: Rows, terms: CostSharing, trend: float, factors: Sequence[Factor]
) -> UnevenShare | None:
    """Find the level that its benefits' shares suit least, as its claims are small or large."""
    amount, paid = _amount_and_paid(terms, trend)
    shares = shares_paid(claims, terms, trend).by_benefit.items()
    cases = " ".join(f"WHEN {literal(benefit)} THEN {literal(own)}" for benefit, own in shares)
    charged = f"{amount} * (CASE benefit {cases} END)"
    gap = f"({paid} - {charged})"
    keys = {f"factor {name}": sql for name, sql in band_keys(claims, factors).items()}
    cells = claims.sums(
        {"charged": charged, "gap": gap, "squares": claims.weigh(f"{gap} ** 2")}, keys
    )
    codes, _ = encode(factors, {f.name: cells[f"factor {f.name}"].array for f in factors})
    found = []
    for factor, column in zip(factors, codes.T, strict=True):
        sums = cells[["charged", "gap", "squares"]].groupby(factor.positions(column)).sum()
        clear = sums["gap"].abs() > np.maximum(
            _BEYOND_CHANCE * np.sqrt(sums["squares"]), _UNEVEN * sums["charged"]
        )
        ratios = (sums["gap"] / sums["charged"])[clear]
        found += [
            UnevenShare(factor.name, factor.labels[at], float(own))
            for at, own in zip(ratios.index, ratios, strict=True)
        ]
    return max(found, key=lambda each: abs(each.gap), default=None)


def _amount_and_paid(terms: CostSharing, trend: float) -> tuple[str, str]:
    amount = f"amount * {literal(float(trend))}"
    paid = f"greatest({amount} - {literal(terms.deductible)}, 0) * {literal(1 - terms.copay)}"
    return amount, paid if terms.limit is None else f"least({paid}, {literal(terms.limit)})"
