"""Which columns are claims and cost, and which others would give them away."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.guessing import words
from mlpricing.data.guessing.sample import Profile


@dataclass(frozen=True)
class Outcome:
    """Cost columns that add up, and the counts that go with them, if there are any."""

    benefit: str
    cost: list[Profile]
    claims: list[Profile]


def cost_columns(columns: Sequence[Profile]) -> list[Profile]:
    """The number columns that are named like money spent on claims, and hold amounts."""
    others = words.TERMS | words.DERIVED | words.COUNT | {"id", "date", "flag", "code", "status"}
    return [
        column
        for column in columns
        if column.numbers is not None
        and not column.is_dated
        and _names_cost(column)
        and not column.has(others)
        and not _is_flag_or_grade(column)
    ]


def plans_own(
    costs: Sequence[Profile], columns: Sequence[Profile]
) -> tuple[list[Profile], dict[str, str]]:
    """Keep those of `costs` that the plan may pay. Also say what each of the others is."""
    reasons = {}
    for cost in costs:
        if _is_unit_price(cost, costs, columns):
            reasons[cost.name] = "a price per unit"
        elif cost.has(words.OTHERS) and not _is_member_total(cost, costs):
            reasons[cost.name] = "another's share"
    if any(cost.name not in reasons and not cost.has(words.GROSS) for cost in costs):
        gross = [cost for cost in costs if cost.has(words.GROSS)]
        reasons = dict.fromkeys((cost.name for cost in gross), "more than the plan pays") | reasons
    return [cost for cost in costs if cost.name not in reasons], reasons


def _is_member_total(cost: Profile, costs: Sequence[Profile]) -> bool:
    """Tell a lone `member_cost`, which is what the member cost, from the member's share."""
    return len(costs) == 1 and set(cost.words) & words.OTHERS <= {"member", "mbr", "patient"}


def _is_unit_price(cost: Profile, costs: Sequence[Profile], columns: Sequence[Profile]) -> bool:
    """Tell it by its name, or by another cost that is a count of units times it."""
    if cost.has(words.UNIT_PRICE):
        return True
    counts = [c for c in columns if c.is_whole and c not in costs and c.distinct > 1]
    for count, whole in itertools.product(counts, costs):
        several = (count.amounts > 1) & (whole.amounts > 0)
        if whole is not cost and several.sum() >= 5:
            product = (cost.amounts * count.amounts)[several]
            if np.isclose(product, whole.amounts[several], rtol=0.01).mean() > 0.9:
                return True
    return False


def find_outcomes(columns: Sequence[Profile]) -> list[Outcome]:
    """Pairs such as num_dental and amt_dental as benefits, or else the costs that add up."""
    costs = cost_columns(columns) or [
        column for column in columns if column.has(words.EVENT) and _is_money(column)
    ]
    costs = [cost for cost in costs if not cost.has(words.LIFETIME)]
    costs, _ = plans_own(costs, columns)
    counts = [c for c in columns if c not in costs and _is_count(c) and not c.has(words.TERMS)]
    pairs = {}
    for cost in costs:
        partners = [count for count in counts if _stem(count) == _stem(cost)]
        if _stem(cost) and partners:
            pairs[_stem(cost)] = Outcome("_".join(_stem(cost)), [cost], partners[:1])
    paired = [outcome.cost[0] for outcome in pairs.values()]
    # A cost without a count, unless it is a total, must not go unpriced.
    unpaired = [c for c in costs if c not in paired and not any(is_in(p, c) for p in paired)]
    if len(pairs) > 1 and all(any(is_in(c, p) for p in paired) for c in unpaired):
        return list(pairs.values())
    costs = _parts(costs)
    if not costs or len({tuple(filter(str.isdigit, cost.words)) for cost in costs}) > 1:
        # A column for each year: only the user knows which is to be priced.
        return []
    counts = [c for c in counts if c.has(words.EVENT) or any(_gives_away(c, k) for k in costs)]
    spent = np.any([_positive(cost) for cost in costs], axis=0)
    if len(costs) == 1:
        counts = sorted(counts, key=lambda count: -(_positive(count) == spent).mean())[:1]
    elif counts := _parts(counts):
        counted = np.any([_positive(count) for count in counts], axis=0)
        counts = counts if counted[spent].mean() > 0.9 else []
    return [Outcome("total", costs, counts)]


def is_outcome(column: Profile, costs: Sequence[Profile]) -> bool:
    """Whether a column is named or shaped like an outcome, or gives away one of `costs`."""
    if not column.has(words.TERMS) and (
        _names_cost(column) or column.has(words.EVENT) or _is_spending(column)
    ):
        return True
    test = follows if column.has(words.PAST) else _gives_away
    return any(test(column, cost) for cost in costs if cost is not column)


def _names_cost(column: Profile) -> bool:
    return column.has(words.COST) or any(map(words.JOINED_COST.fullmatch, column.words))


def _is_flag_or_grade(column: Profile) -> bool:
    assert column.numbers is not None
    most = column.numbers.abs().max()
    return bool(most <= 1 or (column.is_whole and most <= (20 if len(column.levels) > 30 else 2)))


def _is_spending(column: Profile) -> bool:
    """Many zeros and a long tail, as the cost of care has and hardly a rating factor."""
    if column.numbers is None or column.distinct <= 20 or column.has(words.CODE):
        return False
    amounts = column.numbers[column.numbers > 0]
    many_zeros = (column.numbers.fillna(0) == 0).mean() > 0.1
    return bool(many_zeros and amounts.median() >= 10 and amounts.max() > 5 * amounts.median())


def is_in(part: Profile, whole: Profile) -> bool:
    """Whether `whole` may include `part`: it is hardly ever the smaller."""
    return bool((whole.amounts + 0.02 >= part.amounts)[part.amounts > 0].mean() >= 0.98)


def _parts(columns: Sequence[Profile]) -> list[Profile]:
    """The columns that no larger one includes, in the table's order; or their total alone."""
    largest = max(columns, key=lambda column: column.total, default=None)
    if largest and _is_total(largest, columns):
        return [largest]
    kept: list[Profile] = []
    for column in sorted(columns, key=lambda column: -column.total):
        if not kept or (column.total and not any(is_in(column, larger) for larger in kept)):
            kept.append(column)
    return [column for column in columns if column in kept]


def _is_total(largest: Profile, columns: Sequence[Profile]) -> bool:
    """Tell whether it includes two other columns, even when they are added up."""
    parts = [column for column in columns if column is not largest and is_in(column, largest)]
    return any(
        (one.amounts + other.amounts <= largest.amounts + 0.05).mean() >= 0.98
        for one, other in itertools.combinations(parts, 2)
    )


def _gives_away(column: Profile, cost: Profile) -> bool:
    """A rating factor shifts the chance of a claim. An outcome all but settles it."""
    free = ~_positive(cost).to_numpy()
    codes = column.codes
    if free.any():
        usual = codes == np.bincount(codes[free]).argmax()
        expected = free.mean() * (~usual).sum()
        if expected >= 5 and (free & ~usual).sum() < 0.2 * expected:
            return True
    return follows(column, cost)


def follows(column: Profile, cost: Profile, least: float = 0.9) -> bool:
    """Tell whether its rank correlation with the positive values of `cost` is above `least`."""
    if column.numbers is None or cost.numbers is None or _positive(cost).sum() < 20:
        return False
    pairs = pd.DataFrame({"column": column.numbers, "cost": cost.numbers})[_positive(cost)]
    ranks = pairs.dropna().head(5000).rank()
    return bool(ranks.corr().iloc[0, 1] > least)


def _positive(column: Profile) -> "pd.Series[bool]":
    return column.amounts != 0


def _is_count(column: Profile) -> bool:
    named = column.has(words.COUNT | words.EVENT) and not column.has(words.ID | words.COST)
    return named and column.numbers is not None and column.is_whole and column.numbers.min() >= 0


def _is_money(column: Profile) -> bool:
    return column.numbers is not None and not column.is_whole and not column.has(words.DERIVED)


def _stem(column: Profile) -> tuple[str, ...]:
    """What is left of a name without the words for amount and count: the benefit."""
    markers = words.COST | words.COUNT | words.TOTAL | {"of"}
    stem = tuple(word for word in column.words if word not in markers)
    return tuple(word for word in stem if word not in words.EVENT) or stem
