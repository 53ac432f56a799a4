"""Which columns give exposure, and which days the study spans."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.guessing import words
from mlpricing.data.guessing.sample import Profile
from mlpricing.data.periods import Span, months_on

_DAY = datetime.timedelta(days=1)


@dataclass(frozen=True)
class CoverGuess:
    """`columns` are by key of `exposure`, with `years` for a plain column. None: a year a row."""

    columns: dict[str, Profile]
    inclusive: bool = False
    since: datetime.date | None = None
    until: datetime.date | None = None
    # Whether some cover has no end, and whether a member's cover is repeated in each year's row.
    open_ended: bool = False
    repeated_yearly: bool = False

    @property
    def has_days(self) -> bool:
        return "start" in self.columns or "month" in self.columns


def guess_cover(
    columns: Sequence[Profile], key: Sequence[Profile], period: Profile | None, claimed: Span | None
) -> CoverGuess:
    """`key` identifies a member, and `claimed` is the time that the claims span."""
    named = sorted(filter(_is_years, columns), key=lambda column: not column.has(words.EXPOSURE))
    if named:
        return CoverGuess({"years": named[0]})
    # Of the months of several kinds of cover, the most are those of the plan itself.
    if months := max(filter(_is_months, columns), key=lambda column: column.total, default=None):
        return CoverGuess({"months": months})
    dated = [each for each in columns if each.is_dated and not each.has(words.BIRTH)]
    end = next((each for each in dated if each.has(words.END)), None)
    start = next((each for each in dated if each.has(words.START) and each is not end), None)
    if start and end:
        return _dates(start, end, key, period, claimed)
    month = next((each for each in dated if each.is_snapshot), None)
    return CoverGuess({"month": month} if month and key else {})


def measures_cover(column: Profile) -> bool:
    """Whether a column counts time of cover or members, in whatever unit."""
    if column.numbers is None:
        return False
    rest = {word for word in column.words if not words.COVER.fullmatch(word)} - words.FILLERS
    alone = len(rest) == 1 and (_names_months(column) or rest <= {"days"})
    counts = set(column.words) - words.FILLERS in ({"members"}, {"lives"})
    return column.has(words.EXPOSURE) or alone or counts or _is_months(column)


def claimed_span(days: "pd.Series[pd.Timestamp]") -> Span | None:
    """The time of the claims, without stray dates, and widened to a month or year within chance."""
    numbers = np.sort(days.dropna().to_numpy("datetime64[D]").astype(int))
    if len(np.unique(numbers)) < 3:
        return None
    low, high = np.quantile(numbers, [0.02, 0.98], method="nearest")
    busy = np.unique(numbers)
    pause = (high - low) / max(((busy >= low) & (busy <= high)).sum() - 1, 1)
    breaks = np.flatnonzero(np.diff(busy) > max(31, 12 * pause))
    first = max((busy[i + 1] for i in breaks if busy[i + 1] <= low), default=busy[0])
    last = min((busy[i] for i in breaks if busy[i] >= high), default=busy[-1])
    start, after = (datetime.date(1970, 1, 1) + int(day) * _DAY for day in (first, last + 1))
    reach = float(max(7, 6 * pause)) * _DAY
    if pause > 20:
        # Claims that are dated by month say nothing of the day.
        reach = max(31 * _DAY, reach if len(numbers) < 2 * len(busy) else 1.1 * pause * _DAY)
    starts = [start.replace(month=1, day=1), start.replace(day=1), start]
    ends = [datetime.date((after - _DAY).year + 1, 1, 1), months_on(after - _DAY, 1), after]
    return (
        next(day for day in starts if start - day < reach),
        next(day for day in ends if day - after < reach),
    )


def _is_years(column: Profile) -> bool:
    named = column.has(words.EXPOSURE) or "".join(column.words) in words.YEARS_NAMES
    if not named or column.numbers is None or _names_months(column) or column.has(("days",)):
        return False
    return not (column.is_whole and column.numbers.max() in (12, 365, 366))


def _names_months(column: Profile) -> bool:
    return any(map(words.MONTHS.fullmatch, column.words))


def _is_months(column: Profile) -> bool:
    if column.numbers is None or column.is_dated or column.has(words.PAST | {"age", "since"}):
        return False
    most, plural = column.numbers.max(), _names_months(column)
    of_cover = any(map(words.COVER.fullmatch, column.words))
    if plural and (of_cover or len(set(column.words) - words.FILLERS) == 1):
        # More than a year's may be the months since joining.
        return bool(most <= 12 or (most <= 60 and column.has({"member", *words.EXPOSURE})))
    mostly_twelve = most == 12 and (column.numbers == 12).mean() > 0.4
    if column.has(words.EXPOSURE):
        return bool(most == 12 and column.is_whole)
    return bool(
        mostly_twelve
        and (plural or column.has(words.MONTH))
        and not column.has(("wait", "waiting"))
    )


def _dates(
    start: Profile,
    end: Profile,
    key: Sequence[Profile],
    period: Profile | None,
    claimed: Span | None,
) -> CoverGuess:
    starts, ends = start.days, end.days.where(end.days.dt.year < 2099)
    following = ends + pd.Timedelta(days=1)
    # Cover that ends the day before a month or an anniversary includes that day.
    before, on = (
        ((day.dt.day == 1) | (day.dt.day == starts.dt.day)).sum() for day in (following, ends)
    )
    inclusive, open_ended = bool(before > on), bool(ends.isna().any())
    since = until = None
    if claimed:
        last = claimed[1] - _DAY
        since = claimed[0] if starts.min() < pd.Timestamp(claimed[0]) else None
        until = (
            last
            if open_ended or ends.max() > pd.Timestamp(last if inclusive else claimed[1])
            else None
        )
    spans = pd.DataFrame({place: each.codes for place, each in enumerate([*key, start])})
    yearly = bool(period and period.periods is not None and period.periods.str.len().max() == 4)
    repeated = bool(key) and yearly and bool(spans.duplicated().mean() > 0.1)
    return CoverGuess({"start": start, "end": end}, inclusive, since, until, open_ended, repeated)
