"""The role of each column of a claims file."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from mlpricing.data.guessing import words
from mlpricing.data.guessing.outcomes import cost_columns
from mlpricing.data.guessing.sample import Profile
from mlpricing.scoring.values.headers import bare_name


@dataclass(frozen=True)
class ClaimsGuess:
    """`repeats` is the key, if any, that says what the equal lines of an id are."""

    member: list[Profile]
    cost: Profile | None
    date: Profile | None
    paid: Profile | None
    benefit: Profile | None
    id: list[Profile]
    id_is_sure: bool
    repeats: str | None


def member_columns(ids: Sequence[Profile], columns: Sequence[Profile]) -> dict[str, Profile]:
    """For the member table's `ids` that a claims file has too, its column: by name or by values."""
    by_name = {bare_name(column.name): column for column in columns}
    if shared := {c.name: by_name[bare_name(c.name)] for c in ids if bare_name(c.name) in by_name}:
        return shared
    for own in ids:
        for column in columns:
            named = column.has(words.HOLDER | words.ID) and not column.has(words.CLAIM)
            if named and column.levels.isin(own.levels.dropna()).mean() > 0.5:
                return {own.name: column}
    return {}


def guess_claims_file(columns: Sequence[Profile], member: list[Profile]) -> ClaimsGuess:
    free = [column for column in columns if column not in member]
    costs = sorted(
        cost_columns(free),
        key=lambda c: (c.has(words.GROSS | words.OTHERS), not c.has(words.PAYMENT), -c.total),
    )
    fractions = [c for c in free if c.numbers is not None and not c.is_whole]
    cost = next(iter(costs or fractions * (len(fractions) == 1)), None)
    dates = [column for column in free if column.is_dated and not column.has(words.BIRTH)]
    date = min(dates, key=lambda c: (c.has(words.NOT_CARE), c.has(words.END)), default=None)
    paid = next((c for c in dates if c.has(words.PAYMENT) and c is not date), None)
    benefit = next((c for c in free if c.has(words.BENEFIT) and _has_few_levels(c)), None)
    key = _claim_key([column for column in free if column is not cost], member)
    # A number with few values may as well count claims.
    is_sure = bool(key) and key[0].distinct >= len(key[0].levels) / 20
    numbered = any(column.has(words.LINE) for column in free)
    repeats = _repeats([*member, *key], cost, numbered) if is_sure and cost else None
    return ClaimsGuess(member, cost, date, paid, benefit, key, is_sure, repeats)


def _has_few_levels(column: Profile) -> bool:
    return 1 < column.distinct <= 30 and not column.is_dated


def _groups(key: Sequence[Profile]) -> "pd.Series[int]":
    codes = pd.DataFrame({place: column.codes for place, column in enumerate(key)})
    return codes.groupby(list(codes.columns)).ngroup()


def _claim_key(columns: Sequence[Profile], member: Sequence[Profile]) -> list[Profile]:
    """A claim's number, and whatever else is named as a part of it and tells claims apart."""
    named = [c for c in columns if c.has(words.CLAIM) and not c.has(words.LINE) and not c.is_dated]
    named = [c for c in named if c.numbers is None or c.is_whole]
    numbers = [c for c in named if c.has(words.ID | words.NUMBER - {"code"}) or len(c.words) == 1]
    key = sorted(numbers, key=lambda column: -column.distinct)[:1]
    for column in named:
        is_part = column in numbers or column.has(("prefix", "series", "office", "year", "batch"))
        if (
            key
            and is_part
            and _groups([*member, *key, column]).max() > _groups([*member, *key]).max()
        ):
            key.append(column)
    return key


def _repeats(key: Sequence[Profile], cost: Profile, numbered: bool) -> str | None:
    assert cost.numbers is not None
    lines = pd.DataFrame({"claim": _groups(key), "cost": cost.numbers})
    lines = lines[(lines["cost"] > 0) & key[-1].levels.notna()]
    repeated = lines["cost"][lines.duplicated()].sum()
    if not repeated:
        return None
    claims = lines.groupby("claim")["cost"].agg(["size", "nunique"])
    alike = (claims["nunique"][claims["size"] > 1] == 1).mean()
    if alike >= 0.9 and repeated >= 0.05 * lines["cost"].sum():
        return "totals"
    return "keep_duplicates" if numbered else None
