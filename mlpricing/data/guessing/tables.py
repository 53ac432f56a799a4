"""What each of several tables is: the members' cover, further columns of theirs, or claims."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from mlpricing.data.guessing import keys, words
from mlpricing.data.guessing.claims_file import amount_columns
from mlpricing.data.guessing.cover import cover_columns, time_of
from mlpricing.data.guessing.keys import KeyMatch
from mlpricing.data.guessing.outcomes import cost_columns
from mlpricing.data.guessing.sample import Profile, ProfiledTable, share_unique
from mlpricing.scoring.values.headers import bare_name

# A joined table's key is unique on this share of its rows. Reading refuses the others by name.
_UNIQUE = 0.95
# Stays last days, and cover months.
_LONGEST_STAY = pd.Timedelta(days=20)


@dataclass(frozen=True)
class JoinGuess:
    table: ProfiledTable
    links: list[KeyMatch]
    by_period: bool
    # The share of the member rows that find a match.
    share: float


@dataclass
class PlanTables:
    """`columns` are those of `members` and of its `joins`. `unused` says why a table is."""

    members: ProfiledTable
    columns: list[Profile]
    claims: list[ProfiledTable]
    joins: list[JoinGuess] = field(default_factory=list)
    unused: dict[str, str] = field(default_factory=dict)


def arrange(tables: Sequence[ProfiledTable], claims: Sequence[ProfiledTable]) -> PlanTables:
    """Give each of `tables` its part. Unless `claims` are named, they are looked for among them."""
    others = list(tables)
    found = []
    if not claims and len(tables) > 1:
        found = [table for table in tables if _holds_claims(table, tables)]
        others = [table for table in tables if table not in found]
    if not others:
        found, others = [], found
    unused = {}
    for table in [*found, *others] if len(tables) > 2 else []:
        whole = next((t for t in [*claims, *found] if _details(table, t)), None)
        if whole and len(others) > 1:
            unused[table.name] = f"its rows belong to lines of {whole.name}"
    others = [table for table in others if table.name not in unused] or others
    members = max(others, key=_rank_as_members)
    lines = [*claims, *(table for table in found if table.name not in unused)]
    book = PlanTables(members=members, columns=list(members.columns), claims=lines, unused=unused)
    waiting = [table for table in others if table is not members]
    # A table may be linked only by a column that another brings.
    while joined := [table for table in waiting if _join(book, table)]:
        waiting = [table for table in waiting if table not in joined]
    for table in waiting:
        book.unused[table.name] = "no column of the members matches a key that is unique in it"
    return book


def _ids(table: ProfiledTable) -> list[Profile]:
    time = time_of(cover_columns(table.columns, table.period), table.period)
    return [column for column in table.columns if keys.is_id(column, time)]


def _holds_claims(table: ProfiledTable, tables: Sequence[ProfiledTable]) -> bool:
    """Tell lines of claims from members with their own cost, and from plans or payers."""
    costs = cost_columns(table.columns)
    if any(column.is_dated and not column.has(words.BIRTH) for column in table.columns):
        costs = costs or amount_columns(table.columns)
    if not costs:
        return False
    cover = cover_columns(table.columns, table.period)
    if "start" in cover:
        length = (cover["end"].days - cover["start"].days).dropna()
        # Lines of one day may leave their end empty, and so may cover that is in force.
        if len(length):
            return bool(length.median() < _LONGEST_STAY)
        cover = {}
    if cover.keys() & {"years", "months"}:
        return False
    ids = [column for other in tables if other is not table for column in _ids(other)]
    link = keys.best_link(table.columns, ids)
    if link is None:
        return False
    time = time_of(cover, table.period)
    if share_unique([link.ours, time]) < _UNIQUE:
        return True
    if any(column.has(words.BIRTH) for column in table.columns):
        return False
    if not cost_columns(table.columns):
        return False
    if not cover and any(column.is_dated for column in table.columns):
        return True
    # With a row for each member and time, it is the member table if it lists those without cost.
    return time is not None and all((cost.amounts != 0).mean() > 0.99 for cost in costs[:1])


def _details(table: ProfiledTable, claims: ProfiledTable) -> bool:
    """Tell whether `table` names lines of `claims`, as the procedures of an encounter do."""
    if table is claims or share_unique(claims.columns[:1]) < 1:
        return False
    own_id = [c for c in claims.columns[:1] if c.numbers is None and c.has(words.ID)]
    named = [c for c in table.columns[1:] if c.numbers is None]
    return keys.best_link(named, own_id, least=0.9) is not None


def _rank_as_members(table: ProfiledTable) -> tuple[bool, bool, bool, int]:
    """Rank by whether it measures cover, is named so, and has periods; then by its size."""
    named = any(words.COVER_TABLE.fullmatch(word) for word in words.name_words(table.name))
    # A table of a few plans or payers may have dates too.
    has_members = any(not column.has(words.OTHER_PARTY) for column in _ids(table))
    party = {word.removesuffix("s") for word in words.name_words(table.name)} & words.OTHER_PARTY
    covers = bool(cover_columns(table.columns, table.period)) and has_members
    covers = covers and (named or not party)
    return covers, covers and named, has_members and table.period is not None, table.rows


def _join(book: PlanTables, table: ProfiledTable) -> bool:
    """Add `table` to the book, if its key is among the members' columns."""
    cover = cover_columns(book.members.columns, book.members.period)
    period = table.period if book.members.period or cover.keys() & {"start", "month"} else None
    targets = [
        column
        for column in filter(keys.may_be_key, table.columns)
        if share_unique([column, period]) >= _UNIQUE or keys.is_id(column, period)
    ]
    link = keys.best_link(book.columns, targets)
    if link is None:
        # A table may hold only some members, such as those with a condition.
        back = keys.best_link(targets, _ids(book.members), least=0.9)
        link = back and KeyMatch(back.theirs, back.ours, 0.0)
    if link is None:
        return False
    links = keys.completed(link, book.columns, table.columns, period)
    theirs = [each.theirs for each in links]
    if share_unique([*theirs, period]) < _UNIQUE:
        return False
    by_period = period is not None and share_unique(theirs) < _UNIQUE
    ours = [each.ours for each in links]
    if by_period and period and book.members.period:
        theirs.append(period)
        ours.append(book.members.period)
    own_keys = keys.row_keys(theirs).dropna().drop_duplicates()
    places = pd.Series(own_keys.index, own_keys).reindex(keys.row_keys(ours))
    rows = places.fillna(-1).to_numpy(int)
    share = float((rows >= 0).mean())
    if table.rows > len(own_keys) and link.theirs.all_levels:
        share = float(link.theirs.holds(link.ours.levels).mean())
    taken = {bare_name(column.name) for column in book.columns}
    book.columns += [
        column.at(rows)
        for column in table.columns
        if column not in theirs and bare_name(column.name) not in taken
    ]
    book.joins.append(JoinGuess(table, links, by_period, share))
    return True
