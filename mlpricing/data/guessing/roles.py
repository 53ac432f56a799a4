"""The role of every column of a member table, and of the claims files beside it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.gaps import payments_begin
from mlpricing.data.guessing import keys, outcomes, words
from mlpricing.data.guessing.claims_file import ClaimsGuess, guess_claims_file
from mlpricing.data.guessing.cover import (
    CareDays,
    CoverGuess,
    claimed_span,
    cover_columns,
    guess_cover,
    measures_cover,
    time_of,
)
from mlpricing.data.guessing.keys import KeyMatch
from mlpricing.data.guessing.outcomes import Outcome
from mlpricing.data.guessing.sample import Profile, ProfiledTable, share_unique
from mlpricing.data.guessing.tables import PlanTables
from mlpricing.data.periods import Span, period_spans

# No factor that is known beforehand has so high a rank correlation with a member's claims.
_TOTAL_OF_CLAIMS = 0.7


@dataclass(frozen=True)
class Roles:
    """Guesses. `left_out` gives the reason for each column without a role.

    `claimed` is the time of the claims, and `before_cover` the share of their cost that lies
    before the member's first cover. `factors` has each one's kind.
    """

    book: PlanTables
    member: list[Profile]
    member_evidence: str
    member_doubt: str | None
    period: Profile | None
    cover: CoverGuess
    weight: Profile | None
    outcomes: list[Outcome]
    cost_evidence: str
    claims_files: list[ClaimsGuess]
    claimed: Span | None
    before_cover: float
    split: tuple[str, str] | None
    born: Profile | None
    factors: dict[Profile, str]
    segments: list[Profile]
    left_out: dict[str, str]

    @property
    def cut_by(self) -> Profile | None:
        """A joined table's period, into which the cover must be cut to find that table's rows."""
        periods = [join.table.period for join in self.book.joins if join.by_period]
        return periods[0] if periods and not self.period else None

    @property
    def _periods(self) -> list[str]:
        known = self.period.periods if self.period else None
        return [] if known is None else list(known.dropna().unique())

    @property
    def needs_first_month(self) -> bool:
        """Whether fiscal years must have days, to take an age on or to place a claim in."""
        dates = self.born or any(guess.date for guess in self.claims_files)
        return bool(dates) and not self.cover.has_days and any("/" in p for p in self._periods)

    @property
    def months_a_row(self) -> int:
        """The length of a period; a year where that is unknown."""
        spans = period_spans(self._periods) or {}
        return min(
            (round((after - first).days / 30.4) for first, after in spans.values()), default=12
        )

    @property
    def is_dated(self) -> bool:
        """Whether each row has a first day."""
        return self.cover.has_days or self.needs_first_month or bool(period_spans(self._periods))


def guess_roles(book: PlanTables) -> Roles:
    """Give each column at most one role. What is in doubt is left out, and never a factor."""
    period = book.members.period
    split = next(filter(_is_split, book.columns), None)
    columns = [column for column in book.columns if column is not split]
    own = [column for column in book.members.columns if column is not split]
    covering = cover_columns(own, period)
    time = time_of(covering, period)
    free = [column for column in columns if column not in covering.values()]
    member, links = _member_and_links(free, book.claims, time)
    files = [guess_claims_file(table, own) for table, own in zip(book.claims, links, strict=True)]
    care, before_cover = _care_days(files, member, covering.get("start"))
    cover = guess_cover([c for c in own if c not in member], member, period, care)
    if book.claims and not period and not cover.columns and not cover.doubt:
        cover = _doubting_periods(cover, book.claims)

    taken = [*member, *(c for c in free if c.name in {each.name for each in covering.values()})]
    ids = [c for c in free if c not in taken and keys.is_id(c, period)]
    free = [column for column in free if column not in taken and column not in ids]
    found = []
    if not book.claims:
        # A plan's or a payer's own totals stand on the rows of all its members.
        shared = {j.table.name for j in book.joins if j.table.rows < book.members.rows / 20}
        amounts = [c for c in free if not measures_cover(c) and c.table not in shared]
        found = outcomes.find_outcomes(amounts)
    priced = [column for outcome in found for column in outcome.cost]
    costs = list(dict.fromkeys([*priced, *outcomes.cost_columns(free)]))
    totals = [_cost_by_row(member, file) for file in files if file.member and file.cost]
    born = None
    if not any(column.words == ("age",) for column in free):
        born = next((c for c in free if c.is_dated and c.has(words.BIRTH)), None)

    used = [born, *priced, *(column for outcome in found for column in outcome.claims)]
    segments = [c for c in free if c.has(words.PROTECTED) and 1 < c.distinct <= 100]
    # A member's further rows are no further evidence of how a column goes with their claims.
    firsts = np.flatnonzero(~keys.row_keys(member).duplicated()) if member else None
    if firsts is not None:
        totals = [total.at(firsts) for total in totals]
    reasons = {
        column: _why_no_factor(column, costs, totals, firsts)
        for column in free
        if column not in used and column not in segments
    }
    return Roles(
        book=book,
        member=member,
        member_evidence=_member_evidence(member, time),
        member_doubt=_member_doubt(member, _person(columns, time)) if book.claims else None,
        period=period,
        cover=cover,
        weight=next(filter(_is_weight, reasons), None),
        outcomes=found,
        cost_evidence=_cost_evidence(priced, costs, free),
        claims_files=files,
        claimed=care.span if care else None,
        before_cover=before_cover,
        split=(split.name, _test_level(split)) if split else None,
        born=born,
        factors={c: _factor_kind(c) for c, reason in reasons.items() if not reason},
        segments=segments,
        left_out={column.name: "an id" for column in ids}
        | {column.name: reason for column, reason in reasons.items() if reason},
    )


def _member_and_links(
    columns: Sequence[Profile], claims: Sequence[ProfiledTable], time: Profile | None
) -> tuple[list[Profile], list[list[KeyMatch]]]:
    """Find the member's key, and each claims table's columns for it; none if they do not match."""
    ids = [c for c in columns if keys.is_id(c, time) and keys.may_be_key(c)]
    ids = [c for c in ids if c.has(words.ID | words.HOLDER) or not c.has(words.CODE)]
    person = _person(columns, time)
    member: list[Profile] = []
    links = []
    for table in claims:
        # A line's own number may lie among the members' by chance.
        dated = any(column.is_dated for column in table.columns)
        own = [
            column
            for column in table.columns
            if column.has(words.HOLDER) or not (dated and keys.is_counter(column))
        ]
        link = keys.best_link(own, member[:1] or ids)
        # Lines may name both a span of cover and its person, and the person is the member.
        if link and person and not member and link.theirs.distinct > person.distinct:
            link = keys.best_link(own, [person], least=link.share - 0.01) or link
        found = keys.completed(link, own, member or columns, time) if link else []
        member = member or [each.theirs for each in found]
        links.append(found if len(found) == len(member) else [])
    return member or keys.member_key(columns, time), links


def _person(columns: Sequence[Profile], time: Profile | None) -> Profile | None:
    """Find the one column that names a member over several times, if there is one."""
    key = keys.member_key(columns, time)
    is_key = len(key) == 1 and share_unique([*key, time]) > 0.98 and share_unique(key) < 0.98
    return key[0] if time and is_key and not key[0].has(words.HOUSEHOLD) else None


def _member_doubt(member: Sequence[Profile], person: Profile | None) -> str | None:
    if not (member and person) or share_unique(member) < 0.999:
        return None
    return (
        f"The claims match {member[0].name}, which is a row's id, while {person.name} seems to "
        "name the member. One person may then lie in both training and test rows, and has no "
        f"history. Add {person.name} to the claims, or set `cv: {{group: {person.name}}}`."
    )


def _member_evidence(member: Sequence[Profile], time: Profile | None) -> str:
    if not member:
        return ""
    rows = 1 / share_unique(member)
    if rows < 1.005:
        return "each row has its own"
    told = share_unique([*member, time])
    return f"{rows:.1f} rows a member; it tells {told:.0%} of the rows of one time apart"


def _cost_evidence(
    priced: Sequence[Profile], costs: Sequence[Profile], columns: Sequence[Profile]
) -> str:
    """Say what each other amount is, so that one that should have been priced stands out."""
    _, reasons = outcomes.plans_own(costs, columns)
    for cost in costs:
        if cost not in priced and cost.name not in reasons:
            is_part = any(outcomes.is_in(cost, whole) for whole in priced)
            reasons[cost.name] = "a part of it" if is_part else "not priced"
    by_reason: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        by_reason.setdefault(reason, []).append(name)
    said = [f"{reason}: {', '.join(names)}" for reason, names in by_reason.items()]
    if len(priced) > 1:
        said.insert(0, "added up, as none includes another")
    return "; ".join(said) or "the only amount"


def _care_days(
    files: Sequence[ClaimsGuess], member: Sequence[Profile], start: Profile | None
) -> tuple[CareDays | None, float]:
    """Gather the days of care, and the share of the cost before its member's first cover."""
    every = []
    covered = []
    first_paid = []
    early_cost = whole_cost = 0.0
    for file in files:
        if file.date is None:
            continue
        days = file.date.days
        is_early = pd.Series(False, days.index)
        if start and file.member:
            begins = start.days.groupby(keys.row_keys(member)).min()
            own = keys.row_keys([link.ours for link in file.member])
            is_early = days < begins.reindex(own).set_axis(days.index)
        every.append(days)
        covered.append(days[~is_early])
        if file.cost:
            early_cost += file.amounts[is_early].sum()
            whole_cost += file.amounts.sum()
        if file.paid and (day := payments_begin(days, file.paid.days)):
            first_paid.append(day)
    span = claimed_span(pd.concat(every)) if every else None
    care = span and CareDays(span, pd.concat(covered), max(first_paid, default=None))
    return care, early_cost / (whole_cost or 1)


def _doubting_periods(cover: CoverGuess, claims: Sequence[ProfiledTable]) -> CoverGuess:
    """Doubt a year for each member where claims without days are of several years."""
    years = max(t.period.distinct if t.period and t.period.grain == "year" else 1 for t in claims)
    if years == 1:
        return cover
    return CoverGuess({}, doubt=f"the claims are of {years} years, and no column tells the cover")


def _cost_by_row(member: Sequence[Profile], file: ClaimsGuess) -> Profile:
    """Give the cost in a claims file of each row's member."""
    by_member = file.amounts.groupby(keys.row_keys([link.ours for link in file.member])).sum()
    cost = keys.row_keys(member).map(by_member).fillna(0.0)
    return Profile(file.cost[0].name, cost, numbers=cost)


def _test_level(split: Profile) -> str:
    return str(next(level for level in split.levels.dropna().unique() if level.lower() == "test"))


def _is_split(column: Profile) -> bool:
    if column.distinct > len(words.SPLIT_LEVELS):
        return False
    levels = {level.lower() for level in column.levels.dropna().unique()}
    return {"test"} < levels <= words.SPLIT_LEVELS


def _is_weight(column: Profile) -> bool:
    """A survey's weight, and not a body's."""
    if column.numbers is None or column.has(words.BODY) or not column.numbers.min() >= 0:
        return False
    if column.words in (("weight",), ("wt",)):
        return not column.numbers.dropna().between(25, 450).mean() > 0.8
    return column.distinct > 2 and any(map(words.WEIGHT.fullmatch, column.words))


def _why_no_factor(
    column: Profile, costs: Sequence[Profile], totals: Sequence[Profile], firsts: np.ndarray | None
) -> str | None:
    """Say why a column is no factor. `totals` are the claims of the members in rows `firsts`."""
    by_member = column if firsts is None else column.at(firsts)
    if column.distinct == 0 or (column.distinct == 1 and column.levels.notna().all()):
        return "empty" if column.distinct == 0 else "the same on every row"
    if _is_weight(column):
        return "seems to be a weight"
    if measures_cover(column):
        return "seems to measure cover"
    if column.has(words.AFTERWARDS) and not column.has(words.PAST):
        return "seems to be an outcome, known only afterwards"
    if column.has(words.PERSONAL) or column.words in (("long",), ("lng",)) or _is_name(column):
        return "personal details"
    if _is_lifetime_total(by_member, totals):
        return "seems to be a lifetime total, which holds the cost to be priced"
    if outcomes.is_outcome(column, costs) or (totals and outcomes.is_outcome(by_member, totals)):
        return "seems to be an outcome, unknown when a member is priced"
    if column.has(("premium", "premiums", "tariff", "prima")):
        return "seems to be the price in force"
    if column.is_dated:
        return "a date"
    if column.numbers is None and column.distinct > max(len(by_member.levels) / 2, 20):
        return "most members have their own value"
    return None


def _is_name(column: Profile) -> bool:
    """Tell a person's name from a plan's, and from a `family` flag or a `member` number."""
    own = set(column.words)
    if column.numbers is not None or not own - words.HOLDER - {"family", "full", "owner"}:
        return False
    if own == {"name"}:
        return not keys.is_level(column)
    return own <= words.NAMES or ("name" in own and column.distinct > 50)


def _is_lifetime_total(column: Profile, totals: Sequence[Profile]) -> bool:
    if column.numbers is None or column.has(words.PAST):
        return False
    if column.has(words.LIFETIME) or {"to", "date"} <= set(column.words):
        return True
    if column.distinct <= 20 or column.has(("age", "risk", "score")) or not totals:
        return False
    of_care = column.has(("healthcare", "medical")) and column.numbers.median() > 100
    return of_care or any(outcomes.follows(column, total, _TOTAL_OF_CLAIMS) for total in totals)


def _factor_kind(column: Profile) -> str:
    padded = column.is_whole and bool(column.levels.str.match(r"0\d").any())
    coded = column.is_whole and column.has(words.CODE | words.ID)
    if column.numbers is None or column.distinct <= 2 or padded or coded:
        return "categorical"
    return "numeric"
