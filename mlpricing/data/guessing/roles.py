"""The role of every column of a member table, and of the claims files beside it."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from mlpricing.data.guessing import outcomes, words
from mlpricing.data.guessing.claims_file import ClaimsGuess, guess_claims_file, member_columns
from mlpricing.data.guessing.cover import CoverGuess, claimed_span, guess_cover, measures_cover
from mlpricing.data.guessing.outcomes import Outcome
from mlpricing.data.guessing.sample import Profile, ProfiledTable
from mlpricing.data.periods import Span, period_spans


@dataclass(frozen=True)
class Roles:
    """Guesses. `left_out` gives the reason for each column without a role.

    `other_unit` says that some column measures cover, and `claimed` is the time of the claims.
    """

    member: list[Profile]
    period: Profile | None
    cover: CoverGuess
    other_unit: bool
    weight: Profile | None
    outcomes: list[Outcome]
    claims_files: list[ClaimsGuess]
    claimed: Span | None
    split: tuple[str, str] | None
    born: Profile | None
    factors: dict[str, tuple[str, str]]
    left_out: dict[str, str]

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


def guess_roles(table: ProfiledTable, claims: Sequence[ProfiledTable] = ()) -> Roles:
    """Give each column at most one role. What is in doubt is left out, and never a factor."""
    split = next(filter(_is_split, table.columns), None)
    ids = [c for c in table.columns if c is not split and _is_id(c, table.period)]
    free = [c for c in table.columns if c is not split and c not in ids]
    joins = [member_columns(ids, each.columns) for each in claims]
    member = [c for c in ids if joins and c.name in joins[0]] or _member_key(ids, table.period)
    files = [
        guess_claims_file(each.columns, [join[c.name] for c in member if c.name in join])
        for each, join in zip(claims, joins, strict=True)
    ]
    days = [guess.date.days for guess in files if guess.date]
    claimed = claimed_span(pd.concat(days)) if days else None

    cover = guess_cover(free, member, table.period, claimed)
    free = [column for column in free if column not in cover.columns.values()]
    found = [] if claims else outcomes.find_outcomes([c for c in free if not measures_cover(c)])
    priced = [column for outcome in found for column in outcome.cost]
    costs = list(dict.fromkeys([*priced, *outcomes.cost_columns(free)]))
    costs += [_cost_by_row(member, file) for file in files if member and file.member and file.cost]
    born = None
    if not any(column.words == ("age",) for column in free):
        born = next((c for c in free if c.is_dated and c.has(words.BIRTH)), None)

    used = [born, *priced, *(column for outcome in found for column in outcome.claims)]
    reasons = {c: _why_no_factor(c, costs) for c in free if c not in used}
    return Roles(
        member=member,
        period=table.period,
        cover=cover,
        other_unit=any(map(measures_cover, free)),
        weight=next(filter(_is_weight, reasons), None),
        outcomes=found,
        claims_files=files,
        claimed=claimed,
        split=(split.name, _test_level(split)) if split else None,
        born=born,
        factors={c.name: _factor_kind(c) for c, reason in reasons.items() if not reason},
        left_out={column.name: "an id" for column in ids if column not in member}
        | {column.name: reason for column, reason in reasons.items() if reason},
    )


def _cost_by_row(member: Sequence[Profile], file: ClaimsGuess) -> Profile:
    """The cost in a claims file of each row's member."""
    assert file.cost is not None
    assert file.cost.numbers is not None
    by_member = file.cost.numbers.groupby(file.member[0].levels).sum()
    cost = member[0].levels.map(by_member).fillna(0.0)
    return Profile(file.cost.name, cost, cost, None)


def _test_level(split: Profile) -> str:
    return str(next(level for level in split.levels.dropna().unique() if level.lower() == "test"))


def _is_split(column: Profile) -> bool:
    if column.distinct > len(words.SPLIT_LEVELS):
        return False
    levels = {level.lower() for level in column.levels.dropna().unique()}
    return {"test"} < levels <= words.SPLIT_LEVELS


def _is_id(column: Profile, period: Profile | None) -> bool:
    own = set(column.words)
    if own & words.ID or (own & words.HOLDER and own <= words.HOLDER | words.NUMBER):
        return True
    if any(word.endswith("id") and word[:-2] in words.HOLDER for word in own):
        return True
    if column.is_dated or (column.numbers is not None and not column.is_whole):
        return False
    if outcomes.cost_columns([column]) or column.has(words.QUANTITY) or _is_weight(column):
        return False
    # A label that is all but never repeated within a period.
    return column.distinct > 100 and _share_unique([column], period) > 0.99


def _share_unique(key: Sequence[Profile], period: Profile | None) -> float:
    levels = {n: column.codes for n, column in enumerate([*key, *filter(None, [period])])}
    return float(1 - pd.DataFrame(levels).duplicated().mean())


def _member_key(ids: Sequence[Profile], period: Profile | None) -> list[Profile]:
    """The fewest ids that tell the rows apart."""
    # A row number tells rows apart too, but would put one member on both sides of a fold.
    named = [column for column in ids if not column.has(("row", "rowid", "index", "unnamed"))]
    ranked = sorted(named, key=lambda column: (not column.has(words.HOLDER), -column.distinct))
    key = ranked[:1]
    for column in ranked[1:]:
        if _share_unique(key, period) < 1 == _share_unique([*key, column], period):
            key.append(column)
    return key


def _is_weight(column: Profile) -> bool:
    """A survey's weight, and not a body's."""
    if column.numbers is None or column.has(words.BODY) or not column.numbers.min() >= 0:
        return False
    if column.words in (("weight",), ("wt",)):
        return not column.numbers.dropna().between(25, 450).mean() > 0.8
    return column.distinct > 2 and any(map(words.WEIGHT.fullmatch, column.words))


def _why_no_factor(column: Profile, costs: Sequence[Profile]) -> str | None:
    if column.distinct == 0 or (column.distinct == 1 and column.levels.notna().all()):
        return "empty" if column.distinct == 0 else "the same on every row"
    if _is_weight(column):
        return "seems to be a weight"
    if measures_cover(column):
        return "seems to measure cover"
    if column.has(words.AFTERWARDS) and not column.has(words.PAST):
        return "seems to be an outcome, known only afterwards"
    if outcomes.is_outcome(column, costs):
        return "seems to be an outcome, unknown when a member is priced"
    if column.has(("premium", "premiums", "tariff", "prima")):
        return "seems to be the price in force"
    if column.has(words.PERSONAL) or (column.has(("name",)) and column.distinct > 50):
        return "personal details"
    if column.is_dated:
        return "a date"
    if column.numbers is None and column.distinct > max(len(column.levels) / 2, 20):
        return "nearly every row has its own value"
    return None


def _factor_kind(column: Profile) -> tuple[str, str]:
    """The kind of a factor, and a note on its values. No member's own value is shown."""
    padded = column.is_whole and bool(column.levels.str.match(r"0\d").any())
    coded = column.distinct <= 2 or padded or (column.is_whole and column.has(words.CODE))
    if column.numbers is None or coded:
        return "categorical", f"{column.distinct:,} levels"
    return "numeric", f"{column.distinct:,} values"
