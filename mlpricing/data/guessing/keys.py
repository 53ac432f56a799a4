"""Which columns name a member, and by which two tables are linked. The values decide."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from mlpricing.data.guessing import outcomes, words
from mlpricing.data.guessing.sample import Profile, share_unique
from mlpricing.scoring.values.headers import bare_name

# A key tells this share of the rows apart. The rest may be copies, which `check` lists.
_UNIQUE = 0.98
# A code with at most so many values, each on at least so many rows, is a level such as a plan.
_MOST_LEVELS = 100
_ROWS_A_LEVEL = 20
# Numbers above this do not match by chance.
_LONG_NUMBER = 100_000


@dataclass(frozen=True)
class KeyMatch:
    """`share` of the filled rows of `ours` have a value that `theirs` has too."""

    ours: Profile
    theirs: Profile
    share: float


def is_level(column: Profile) -> bool:
    """Tell the id of a plan or a payer, which many members share, from a member's own."""
    few = column.distinct <= min(_MOST_LEVELS, len(column.levels) / _ROWS_A_LEVEL)
    return few and not _names_holder(column) and not set(column.words) <= words.ID


def is_id(column: Profile, time: Profile | None) -> bool:
    """Tell whether a column is named as an id, or all but never repeats at one `time`."""
    if _names_holder(column) or column.has(words.ID):
        return not is_level(column)
    if not may_be_key(column) or column.has(words.QUANTITY | {"age"}):
        return False
    if any(map(words.WEIGHT.fullmatch, column.words)):
        return False
    return column.distinct > _MOST_LEVELS and share_unique([column, time]) > 0.99


def may_be_key(column: Profile) -> bool:
    is_fraction = column.numbers is not None and not column.is_whole
    is_measure = is_fraction or column.is_dated or outcomes.cost_columns([column])
    return column.distinct > 0 and not is_measure and not column.has(words.ROW_NUMBER)


def member_key(columns: Sequence[Profile], time: Profile | None) -> list[Profile]:
    """Find the shortest key that tells the rows of one time apart, and repeats over time."""
    ids = [each for each in columns if is_id(each, time) and may_be_key(each)]
    ids.sort(key=lambda column: (not _names_holder(column), -column.distinct))
    # Zip codes and the like are unique with a day of entry too, but are not named as ids.
    ids.sort(key=lambda column: not (_names_holder(column) or column.has(words.ID)))
    parts = [each for each in columns if each not in ids and _may_be_part(each)]
    keys = [[each] for each in ids]
    keys += [[first, second] for first in ids for second in [*ids, *parts] if first is not second]
    keys = [key for key in keys if share_unique([*key, time]) >= _UNIQUE]
    # A record's number tells rows apart too, but would put one member on both sides of a fold.
    recurring = [key for key in keys if time and share_unique(key) < _UNIQUE]
    # So does a household's with the day of entry, though its rows are several people's.
    recurring = [key for key in recurring if key[1:] or not key[0].has(words.HOUSEHOLD)]
    return next(iter(recurring or keys), ids[:1])


def best_link(
    ours: Sequence[Profile], theirs: Sequence[Profile], least: float = 0.5
) -> KeyMatch | None:
    """Find the pair of columns most likely to be one key, of those where `least` rows match."""
    ranked = []
    for own in filter(may_be_key, ours):
        values = own.levels.dropna()
        for other in theirs:
            found = other.holds(values)
            share = float(found.mean())
            if share < least or not found.any():
                continue
            matched = values[found].nunique()
            likeness = _likeness(own, other)
            if not likeness and not (share >= 0.9 and _spread_alike(own, other, matched)):
                continue
            # A table's own row numbers match any small whole numbers by chance.
            by_chance = is_counter(own) + is_counter(other)
            rank = (likeness > 1, share >= 0.9, likeness, -by_chance, matched * share)
            ranked.append((rank, KeyMatch(own, other, share)))
    return max(ranked, key=lambda each: each[0])[1] if ranked else None


def completed(
    link: KeyMatch, ours: Sequence[Profile], theirs: Sequence[Profile], time: Profile | None
) -> list[KeyMatch]:
    """Add the parts of a key that both tables have, such as a dependant's number."""
    links = [link]
    by_name = {bare_name(column.name): column for column in ours if column is not link.ours}
    for other in theirs:
        key = [each.theirs for each in links]
        own = by_name.get(bare_name(other.name))
        if own and other not in key and (_may_be_part(other) or is_id(other, time)):
            share = float(other.holds(own.levels.dropna()).mean())
            gain = share_unique([*key, other, time]) - share_unique([*key, time])
            if share >= 0.9 and gain > 0 and not set(other.words) <= words.ID:
                links.append(KeyMatch(own, other, share))
    return links


def is_counter(column: Profile) -> bool:
    """Tell whether a column only numbers its table's rows."""
    if column.numbers is None or not column.is_whole or column.distinct < len(column.levels):
        return False
    return bool((column.numbers.diff() == 1).mean() > 0.9) or len(column.levels) < 10


def row_keys(key: Sequence[Profile]) -> pd.Series:
    """Give each row's values of `key` as one text."""
    first, *rest = (column.levels for column in key)
    return first.str.cat(rest, sep="\x1f", na_rep="") if rest else first


def _names_holder(column: Profile) -> bool:
    own = set(column.words)
    return bool(own & words.HOLDER) and own <= words.HOLDER | words.NUMBER | words.ID


def _may_be_part(column: Profile) -> bool:
    named = column.has(words.ID | words.DEPENDANT) or _names_holder(column)
    return named and may_be_key(column) and not column.has(words.OTHER_PARTY)


def _likeness(own: Profile, other: Profile) -> int:
    """Grade, from 0 to 3, how much names and the kind of values speak for one key."""
    if other.numbers is None or (other.numbers.min() > _LONG_NUMBER and not is_counter(other)):
        return 3
    plain = set(other.words) <= words.ID
    if bare_name(own.name) == bare_name(other.name) and not plain:
        return 3
    # A table's bare `id` is that of what the table is named for.
    subject = set(other.words)
    if plain:
        subject = {word.removesuffix("s") for word in words.name_words(other.table)}
    if (set(own.words) - words.ID - words.NUMBER) & subject:
        return 3
    if not _names_holder(own) or subject & words.OTHER_PARTY:
        return 0
    if _names_holder(other):
        return 3
    # `household_id` and `record_id` say that they are something else.
    return 1 if other.has(words.ID) and not plain else 2


def _spread_alike(own: Profile, other: Profile, matched: int) -> bool:
    """Tell whether two columns of numbers span the same range, as a key and its copies do."""
    if own.numbers is None or other.numbers is None or own.has(words.OTHER_PARTY | words.CLAIM):
        return False
    many = matched > max(_ROWS_A_LEVEL, min(other.distinct, own.levels.count()) / 5)
    return many and 0.3 < (other.numbers < own.numbers.median()).mean() < 0.7
