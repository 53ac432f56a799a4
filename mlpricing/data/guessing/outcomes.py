"""Which columns are claims and cost, and which others would give them away."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.guessing.sample import Profile

COST_WORDS = frozenset(
    [
        "amt",
        "amount",
        "amounts",
        "cost",
        "costs",
        "paid",
        "payment",
        "payments",
        "incurred",
        "loss",
        "losses",
        "spend",
        "spending",
        "expense",
        "expenses",
        "expenditure",
        "charge",
        "charges",
        "billed",
        "allowed",
        "reimbursed",
        "importe",
        "costo",
        "coste",
        "monto",
        "montant",
        "cout",
        "kosten",
        "betrag",
        "importo",
    ]
)
COUNT_WORDS = frozenset(
    [
        "n",
        "nb",
        "nbr",
        "nr",
        "num",
        "number",
        "count",
        "counts",
        "cnt",
        "anzahl",
        "nombre",
        "numero",
    ]
)
EVENT_WORDS = frozenset(
    [
        "claim",
        "claims",
        "nclaims",
        "numclaims",
        "clm",
        "visit",
        "visits",
        "admission",
        "admissions",
        "encounters",
        "episodes",
        "services",
        "siniestros",
        "sinistres",
        "schaden",
        "sinistri",
    ]
)
# Amounts that are known when the cover is sold.
_TERM_WORDS = frozenset(
    [
        "insured",
        "assured",
        "limit",
        "deductible",
        "excess",
        "income",
        "salary",
        "premium",
        "cover",
        "coverage",
        "prior",
        "previous",
        "prev",
        "past",
        "last",
        "free",
        "bonus",
    ]
)
_DERIVED_WORDS = frozenset(
    ["average", "avg", "mean", "severity", "frequency", "freq", "ratio", "rate", "per", "max"]
)
_TOTAL_WORDS = frozenset(("total", "tot", "all", "sum", "claim", "claims"))
_JOINED_COST = re.compile(r"\w+(dol|cost|amt|paid)|(cost|amt|claimcst)\w*")


@dataclass(frozen=True)
class Outcome:
    """A cost column, and the count that goes with it if there is one."""

    benefit: str
    cost: Profile
    claims: Profile | None


def cost_columns(columns: Sequence[Profile]) -> list[Profile]:
    """The number columns that are named like money spent on claims."""
    return [
        column
        for column in columns
        if column.numbers is not None
        and not column.is_dated
        and (column.has(COST_WORDS) or any(map(_JOINED_COST.fullmatch, column.words)))
        and not column.has(_TERM_WORDS | _DERIVED_WORDS | COUNT_WORDS | {"id", "date", "flag"})
    ]


def find_outcomes(columns: Sequence[Profile]) -> list[Outcome]:
    """Pairs such as num_dental and amt_dental as benefits, or else the one largest cost."""
    costs = cost_columns(columns) or [
        column for column in columns if column.has(EVENT_WORDS) and _is_money(column)
    ]
    counts = [column for column in columns if column not in costs and _is_count(column)]
    pairs = {}
    for cost in costs:
        partners = [
            count for count in counts if _stem(count) == _stem(cost) and _names_count(count)
        ]
        if _stem(cost) and partners:
            pairs[_stem(cost)] = Outcome("_".join(_stem(cost)), cost, partners[0])
    if len(pairs) > 1:
        return list(pairs.values())
    if not costs:
        return []
    # Billed and allowed amounts are larger than what the insurer pays.
    cost = max(costs, key=lambda c: (not c.has({"billed", "allowed"}), _total(c)))
    counts = [c for c in counts if _names_count(c) and not c.has(_TERM_WORDS)]
    counts = [c for c in counts if c.has(EVENT_WORDS) or _gives_away(c, cost)]
    claims = max(counts, key=lambda c: (_positive(c) == _positive(cost)).mean(), default=None)
    return [Outcome("total", cost, claims)]


def is_outcome(column: Profile, costs: Sequence[Profile]) -> bool:
    """Whether a column is named like an outcome, or its values give away one of `costs`."""
    named = column.has(COST_WORDS | EVENT_WORDS) or any(map(_JOINED_COST.fullmatch, column.words))
    if named and not column.has(_TERM_WORDS):
        return True
    return any(_gives_away(column, cost) for cost in costs if cost is not column)


def _gives_away(column: Profile, cost: Profile) -> bool:
    """A rating factor shifts the chance of a claim. An outcome all but settles it."""
    free, codes = ~_positive(cost).to_numpy(), column.codes
    if free.any():
        usual = codes == np.bincount(codes[free]).argmax()
        expected = free.mean() * (~usual).sum()
        if expected >= 5 and (free & ~usual).sum() < 0.2 * expected:
            return True
    if column.numbers is None or cost.numbers is None or (~free).sum() < 20:
        return False
    pairs = pd.DataFrame({"column": column.numbers, "cost": cost.numbers})[~free]
    ranks = pairs.dropna().head(5000).rank()
    return bool(ranks.corr().iloc[0, 1] > 0.9)


def _positive(column: Profile) -> "pd.Series[bool]":
    assert column.numbers is not None
    return column.numbers.fillna(0) != 0


def _total(column: Profile) -> float:
    assert column.numbers is not None
    return float(column.numbers.sum())


def _is_count(column: Profile) -> bool:
    return column.numbers is not None and column.is_whole and column.numbers.min() >= 0


def _is_money(column: Profile) -> bool:
    return column.numbers is not None and not column.is_whole and not column.has(_DERIVED_WORDS)


def _names_count(column: Profile) -> bool:
    return column.has(COUNT_WORDS | EVENT_WORDS)


def _stem(column: Profile) -> tuple[str, ...]:
    """What is left of a name without the words for amount and count: the benefit."""
    markers = COST_WORDS | COUNT_WORDS | _TOTAL_WORDS | {"of"}
    stem = tuple(word for word in column.words if word not in markers)
    return tuple(word for word in stem if word not in EVENT_WORDS) or stem
