"""The role of each column of a claims file."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from mlpricing.data.guessing import words
from mlpricing.data.guessing.keys import KeyMatch
from mlpricing.data.guessing.outcomes import cost_columns, is_in, plans_own
from mlpricing.data.guessing.sample import Profile, ProfiledTable
from mlpricing.data.statuses import counted_statuses, may_hold_statuses

# Beside "paid", these words leave an amount the plan's whole payment, unlike `fee_paid`.
_PLAIN = words.PAID | words.PLAN | words.TOTAL | words.CLAIM | words.COST | words.LINE | {"by"}


@dataclass(frozen=True)
class StatusGuess:
    """Each status's cost, and whether its lines count: None where that cannot be told."""

    column: Profile
    costs: dict[str | None, float]
    verdicts: dict[str | None, bool | None]


@dataclass(frozen=True)
class ClaimsGuess:
    """`repeats` is the key, if any, that says what the equal lines of an id are."""

    table: ProfiledTable
    member: list[KeyMatch]
    cost: list[Profile]
    cost_evidence: str
    date: Profile | None
    paid: Profile | None
    statuses: list[StatusGuess]
    benefit: Profile | None
    id: list[Profile]
    id_is_sure: bool
    repeats: str | None

    @property
    def amounts(self) -> "pd.Series[float]":
        """The cost of each line of the sample."""
        return _added_up(self.cost)


def guess_claims_file(table: ProfiledTable, links: list[KeyMatch]) -> ClaimsGuess:
    """Guess the columns of `table`, which `links` join to the members."""
    member = [link.ours for link in links]
    free = [column for column in table.columns if column not in member]
    cost, evidence = _cost(free)
    date, paid = _days(free)
    # Statuses must not be forgotten because the cost is in doubt: any amount shows what they do.
    weighed = cost or amount_columns(free)[:1]
    statuses = _statuses(free, weighed) if weighed else []
    taken = [*cost, *(status.column for status in statuses)]
    free = [column for column in free if column not in taken]
    key = _claim_key(free, member)
    # A number with few values may as well count claims.
    is_sure = bool(key) and key[0].distinct >= len(key[0].levels) / 20
    repeats = None
    if is_sure and cost:
        counted = _added_up(cost)
        for status in statuses:
            dropped = [name for name, counts in status.verdicts.items() if counts is False]
            counted = counted.mask(status.column.levels.isin(dropped), 0)
        numbered = any(c.has(words.LINE) and c.is_whole and not c.has(words.COST) for c in free)
        repeats = _repeats([*member, *key], counted, numbered)
    return ClaimsGuess(
        table=table,
        member=links,
        cost=cost,
        cost_evidence=evidence,
        date=date,
        paid=paid,
        statuses=statuses,
        benefit=next((c for c in free if c.has(words.BENEFIT) and _has_few_levels(c)), None),
        id=key,
        id_is_sure=is_sure,
        repeats=repeats,
    )


def _added_up(costs: Sequence[Profile]) -> "pd.Series[float]":
    return pd.concat([cost.amounts for cost in costs], axis=1).sum(axis=1)


def amount_columns(columns: Sequence[Profile]) -> list[Profile]:
    """List the columns that may hold money: by their name, or because they have fractions."""
    named = cost_columns(columns)
    return [
        column
        for column in columns
        if column in named
        or (
            column.numbers is not None
            and not column.is_dated
            and (not column.is_whole or (column.has(words.PAID) and column.distinct > 20))
        )
    ]


def _choice(amounts: Sequence[Profile]) -> str:
    totals = ", ".join(f"{amount.name} {amount.total:,.2f}" for amount in amounts)
    return f"what the plan pays: one of, or a list of: {totals}"


def _cost(columns: Sequence[Profile]) -> tuple[list[Profile], str]:
    """Find the columns that add up to what the plan pays, or none; and say why."""
    amounts = amount_columns(columns)
    named = cost_columns(columns)
    named += [c for c in amounts if c not in named and c.has(words.PAID) and not c.has(words.TERMS)]
    costs, reasons = plans_own(named or amounts, columns)
    if costs and all(cost.has(words.GROSS) for cost in costs):
        # The plan's payment may be an amount within the bill whose name says nothing.
        unknown = [c for c in amounts if c not in named and not c.has(words.OTHERS)]
        if within := [c for c in unknown if c.total > costs[0].total / 5 and is_in(c, costs[0])]:
            return [], _choice([*within, *costs])
        if allowed := [cost for cost in costs if cost.has(("allowed",))]:
            reasons |= {c.name: "more than is allowed" for c in costs if c not in allowed}
            costs = allowed
    # An amount that is named as the payment stands above a bill of which it is a part.
    paid = [c for c in costs if c.has(words.PAID) and set(c.words) <= _PLAIN]
    for narrower in (paid, [c for c in paid or costs if c.has(words.PLAN) and c.has(words.PAID)]):
        if narrower:
            reasons |= {c.name: "not the plan's payment" for c in costs if c not in narrower}
            costs = narrower
    if of_line := [cost for cost in costs if cost.has(words.LINE)]:
        reasons |= {c.name: "not the line's own" for c in costs if c not in of_line}
        costs = of_line
    kept: list[Profile] = []
    for cost in sorted(costs, key=lambda column: -column.total):
        if whole := next((larger for larger in kept if is_in(cost, larger)), None):
            reasons[cost.name] = f"a part of {whole.name}"
        else:
            kept.append(cost)
    others = [f"{name} is {reason}" for name, reason in reasons.items()]
    if len(kept) > 1:
        together = sum((cost.amounts != 0).to_numpy(int) for cost in kept)
        if not named or pd.Series(together).gt(1).mean() > 0.02:
            return [], _choice([*kept, *(c for c in amounts if c not in kept)])
        others.insert(0, "no line has two of them")
    if not kept:
        return [], "; ".join(["no column seems to hold what the plan pays", *others])
    for column in columns:
        is_payers = column.has(words.PLAN) and column in amounts and column not in named
        if is_payers and is_in(column, kept[0]):
            share = column.total / kept[0].total
            others.append(f"{column.name}, {share:.0%} of it, may be the plan's share")
    return kept, "; ".join(others) or "the only amount"


def _days(columns: Sequence[Profile]) -> tuple[Profile | None, Profile | None]:
    """Find the day of care, and a day of payment that does not precede it."""
    dated = [column for column in columns if column.is_dated and not column.has(words.BIRTH)]

    def rank(column: Profile) -> tuple[bool, bool, bool, bool, pd.Timestamp]:
        of_cover = any(map(words.COVER.fullmatch, column.words))
        named = (column.has(words.NOT_CARE), of_cover, column.has(words.END))
        return (*named, not column.has(words.CARE), column.days.median())

    date = min(dated, key=rank, default=None)
    for column in dated:
        is_payment = column.has(words.PAYMENT) and column is not date
        if date and is_payment and (column.days < date.days - pd.Timedelta(days=31)).mean() < 0.05:
            return date, column
    return date, None


def _statuses(columns: Sequence[Profile], cost: Sequence[Profile]) -> list[StatusGuess]:
    """Find the columns of statuses. Each is judged on the lines that the earlier ones keep."""
    found = []
    amounts = _added_up(cost)
    for column in columns:
        levels = list(column.levels.dropna().unique()[:100])
        if column in cost or not may_hold_statuses(column.name, levels):
            continue
        sums = amounts.groupby(column.levels.fillna("")).sum().sort_values(ascending=False)
        costs = {str(status) or None: float(total) for status, total in sums.items()}
        verdicts = counted_statuses(column.name, costs)
        if len(verdicts) > 1:
            found.append(StatusGuess(column, costs, verdicts))
            dropped = [name or "" for name, counts in verdicts.items() if counts is False]
            amounts = amounts.mask(column.levels.fillna("").isin(dropped), 0)
    return found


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


def _repeats(key: Sequence[Profile], amounts: "pd.Series[float]", numbered: bool) -> str | None:
    lines = pd.DataFrame({"claim": _groups(key), "cost": amounts})
    lines = lines[(lines["cost"] > 0) & key[-1].levels.notna()]
    repeated = lines["cost"][lines.duplicated()].sum()
    if not repeated:
        return None
    claims = lines.groupby("claim")["cost"].agg(["size", "nunique"])
    alike = (claims["nunique"][claims["size"] > 1] == 1).mean()
    if alike >= 0.9 and repeated >= 0.05 * lines["cost"].sum():
        return "totals"
    return "keep_duplicates" if numbered else None
