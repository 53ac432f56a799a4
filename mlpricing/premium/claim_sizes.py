"""What the amounts of a claims file say: the moments of one claim, and the effect of sharing."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.premium import CostSharing
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import literal
from mlpricing.data.derived.payments import Payments
from mlpricing.data.training.adjustments import index_sql
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.errors import InputError
from mlpricing.premium.multiplicative import band_keys
from mlpricing.premium.period import PricePeriod
from mlpricing.scoring.factors import Factor, encode

# A level's share is uneven when it is this far from its benefits', in size and in standard errors.
_UNEVEN = 0.1
_BEYOND_CHANCE = 5.0
# Where classes of size part, and the claims that the last class needs to show its delays.
_SIZE_QUANTILES = (0.5, 0.8, 0.92, 0.97, 0.99, 0.997, 0.999)
_LEAST_CLAIMS = 100
# No claim stands for more than a hundred, however few of its kind are paid at once.
_LEAST_PAID = 0.01


@dataclass(frozen=True)
class Shares:
    """The share of the cost that the plan pays."""

    overall: float
    by_benefit: Mapping[str, float]
    # By how many per cent the plan's payments rise when every claim rises by one.
    leverage: float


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
    lowers all of the member's claims alike.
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
        SELECT c.member, c.period, benefit, date, paid, in_span, {", ".join(kept)},
            amount * least(round((CASE benefit {net} END) / sum(amount) OVER own, 9), 1) AS amount
        FROM (SELECT *, cost * {index} AS amount FROM {_standing(portfolio)}) c
        JOIN ({members}) m ON c.member = m.member AND c.period IS NOT DISTINCT FROM m.period
        WINDOW own AS (PARTITION BY c.member, c.period, benefit))"""
    return dataclasses.replace(rows, source=source).where("amount > 0")


def as_priced(claims: Rows, period: PricePeriod, payments: Payments | None) -> Rows:
    """Keep the claims of the size that prices stand for, and complete them by the `payments`.

    Where a control takes out the trend, those are the base period's, of a benefit that has any.
    """
    kept = "true"
    if period.time_controls and period.span:
        recent = ", ".join(map(literal, sorted(claims.where("in_span").distinct("benefit"))))
        kept = f"(in_span OR benefit NOT IN ({recent}))" if recent else kept
    if payments and payments.as_of:
        claims = _completed(claims, kept, payments)
    return claims.where(kept)


def _completed(claims: Rows, kept: str, payments: Payments) -> Rows:
    """Weigh each claim for the unpaid ones of its benefit and size: large claims are paid late."""
    cuts = _size_cuts(claims)
    size = bin_of("amount", cuts, range(len(cuts) + 1))
    ends = sorted((day, stream.benefit) for stream, day in payments.ends.items())
    early = "".join(f"WHEN benefit = {literal(name)} THEN DATE '{day}' " for day, name in ends)
    as_of = f"(CASE {early}WHEN true THEN DATE '{payments.as_of}' END)"
    # Months are counted back from that day, so that the last one of every delay is whole.
    age, ago = (f"date_diff('day', {day}, {as_of}) // 30" for day in ("date", "paid"))
    groups = {"benefit": "benefit", "size": size, "age": f"greatest({age}, 0)", "kept": kept}
    # A day long before the care marks an unpaid line.
    is_paid = f"paid BETWEEN date - 366 AND {as_of}"
    groups["delay"] = f"if({is_paid}, greatest({age} - {ago}, 0), NULL)"
    counts = claims.where("date IS NOT NULL").sums({"claims": "1"}, groups, weighted=False)
    cases = []
    for benefit, own in counts.groupby("benefit"):
        dated = own[own["delay"].notna()]
        if dated.empty:
            continue
        months = int(own["age"].max()) + 1
        wanted = dated[dated["kept"]]
        volume = np.bincount(wanted["age"], wanted["claims"], months) / _share_paid(dated, months)
        for number, alike in own.groupby("size"):
            known = alike[alike["delay"].notna()]
            seen = volume @ _share_paid(known, months)
            if not seen:
                continue
            ultimate = known["claims"][known["kept"]].sum() * volume.sum() / seen
            # Lines that wait for their payment are there already.
            present = alike["claims"][alike["kept"]].sum()
            if ultimate > present:
                test = f"benefit = {literal(str(benefit))} AND size_class = {number}"
                cases.append(f"WHEN {test} THEN {literal(float(ultimate / present))}")
    if not cases:
        return claims
    weight = claims.weigh(f"CASE {' '.join(cases)} ELSE 1 END")
    others = "* EXCLUDE (weight)" if claims.weighted else "*"
    sized = f"(SELECT *, {size} AS size_class FROM {claims.source})"
    source = f"(SELECT {others}, {weight} AS weight FROM {sized})"
    return dataclasses.replace(claims, source=source, weighted=True)


def _size_cuts(claims: Rows) -> list[float]:
    """Cut ever closer to the top, while a class still has enough claims to show its delays."""
    [count] = claims.one("count(*)")
    levels = [level for level in _SIZE_QUANTILES if count * (1 - level) >= _LEAST_CLAIMS]
    return sorted(set(claims.one(f"quantile_disc(amount, {levels})")[0])) if levels else []


def _share_paid(counts: pd.DataFrame, months: int) -> np.ndarray:
    """Give the share of claims paid by each age in months, by the chain ladder on their counts."""
    triangle = np.zeros((months, months))
    np.add.at(
        triangle, (counts["age"].to_numpy(int), counts["delay"].to_numpy(int)), counts["claims"]
    )
    old_enough = np.arange(months)[:, None] >= np.arange(months)
    reached = (triangle.cumsum(axis=1) * old_enough).sum(axis=0)
    latest = np.divide(triangle.sum(axis=0), reached, out=np.zeros(months), where=reached > 0)
    later = np.append(np.cumprod(1 - latest[:0:-1])[::-1], 1.0)
    return np.maximum(later, _LEAST_PAID)


def paid_by_plan(
    rows: Rows, claims: Rows, terms: CostSharing, shares: Shares, trend: float
) -> Rows:
    """Replace each row's cost by the part of it that the plan pays."""
    amount, paid = _amount_and_paid(terms, trend)
    own_shares = []
    costs = []
    for i, benefit in enumerate(rows.benefits):
        only = f"FILTER (benefit = {literal(benefit)})"
        # Rounded, as the last bits of a parallel sum differ from run to run.
        own_shares.append(f"round(sum({paid}) {only} / sum({amount}) {only}, 9) AS share_{i}")
        usual = literal(shares.by_benefit[benefit])
        costs.append(f"cost_{i} * coalesce(share_{i}, {usual}) AS cost_{i}")
    members = f"SELECT member, period, {', '.join(own_shares)} FROM {claims.source} GROUP BY 1, 2"
    source = f"""(SELECT own.* REPLACE ({", ".join(costs)}) FROM {rows.source} own
        LEFT JOIN ({members}) m
        ON own.member = m.member AND own.period IS NOT DISTINCT FROM m.period)"""
    return dataclasses.replace(rows, source=source)


def _standing(portfolio: Portfolio) -> str:
    """Leave out a claim for each refund of the same member, period, benefit and amount."""
    claims = f"SELECT member, period, benefit, cost, date, paid FROM {portfolio.claims}"
    if not portfolio.refunds:
        return f"({claims})"
    refunds = f"""SELECT member, period, benefit, -cost AS cost, count(*) AS refunds
        FROM {portfolio.refunds} GROUP BY ALL"""
    same = """own.member = back.member AND own.period IS NOT DISTINCT FROM back.period
        AND own.benefit = back.benefit AND own.cost = back.cost"""
    alike = "PARTITION BY own.member, own.period, own.benefit, own.cost ORDER BY date, paid"
    return f"""(SELECT own.* FROM ({claims}) own ANTI JOIN ({refunds}) back ON {same}
        UNION ALL SELECT own.* FROM ({claims}) own JOIN ({refunds}) back ON {same}
        QUALIFY row_number() OVER ({alike}) > refunds)"""


def claim_moments(
    claims: Rows, trend: float, terms: CostSharing | None = None
) -> tuple[float, float, float]:
    """Take the first three raw moments of a trended claim, or of what the plan pays of it."""
    _, paid = _amount_and_paid(terms or CostSharing(), trend)
    count, *sums = claims.sums({str(k): f"({paid}) ** {k}" for k in range(4)}).iloc[0].tolist()
    first, second, third = (total / count for total in sums)
    return first, second, third


def shares_paid(claims: Rows, terms: CostSharing, trend: float) -> Shares:
    """Apply the terms to each claim. Amounts are trended first, as a deductible stays put."""
    amount, paid = _amount_and_paid(terms, trend)
    _, dearer = _amount_and_paid(terms, 1.01 * trend)
    sums = claims.sums({"paid": paid, "cost": amount, "dearer": dearer}, {"benefit": "benefit"})
    sums = sums.set_index("benefit")
    if not sums["paid"].sum() > 0:
        raise InputError(
            f"premium.cost_sharing: no claim exceeds the deductible of {terms.deductible:g}, so "
            "the plan would pay nothing. Lower it."
        )
    overall = float(sums["paid"].sum() / sums["cost"].sum())
    own = sums["paid"] / sums["cost"]
    by_benefit = {name: float(own.get(name, overall)) for name in claims.benefits}
    return Shares(overall, by_benefit, math.log(sums["dearer"].sum() / sums["paid"].sum(), 1.01))


def uneven_share(
    claims: Rows, terms: CostSharing, trend: float, factors: Sequence[Factor]
) -> UnevenShare | None:
    """Find the level that its benefits' shares suit least, as its claims are small or large."""
    amount, paid = _amount_and_paid(terms, trend)
    shares = shares_paid(claims, terms, trend).by_benefit.items()
    cases = " ".join(f"WHEN {literal(benefit)} THEN {literal(own)}" for benefit, own in shares)
    charged = f"{amount} * (CASE benefit {cases} END)"
    gap = f"({paid} - {charged})"
    factors = [factor for factor in factors if factor.name in claims.columns]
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
