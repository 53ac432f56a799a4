"""Which columns give exposure, and which days the study spans."""

import datetime
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mlpricing.data.gaps import Daily, gap_at_start
from mlpricing.data.guessing import words
from mlpricing.data.guessing.sample import Profile, Values, share_unique
from mlpricing.data.periods import DAYS_A_YEAR, Span, months_on, period_spans

_DAY = datetime.timedelta(days=1)
_MONTH = pd.Timedelta(days=28)


@dataclass(frozen=True)
class CoverGuess:
    """`columns` are by key of `exposure`, with `years` for a plain column. None: a year a row.

    `evidence` has what speaks for each key, and `doubt` why the exposure cannot be told.
    """

    columns: dict[str, Profile]
    evidence: dict[str, str] = field(default_factory=dict)
    doubt: str | None = None
    inclusive: bool | str = False
    since: datetime.date | None = None
    until: datetime.date | None = None
    # Whether some cover has no end, and whether a member's cover is repeated in each year's row.
    open_ended: bool = False
    repeated_yearly: bool = False

    @property
    def has_days(self) -> bool:
        return "start" in self.columns or "month" in self.columns


@dataclass(frozen=True)
class CareDays:
    """The time that the claims span, and the day of each line whose member had cover by then."""

    span: Span
    days: "pd.Series[pd.Timestamp]"
    # Where the lines were chosen by their day of payment, the first such day.
    first_paid: datetime.date | None


def cover_columns(columns: Sequence[Profile], period: Profile | None) -> dict[str, Profile]:
    """Find the columns that give exposure, by key of `exposure`; `years` is a plain column."""
    named = sorted(filter(_is_years, columns), key=lambda column: not column.has(words.EXPOSURE))
    # A policy's `years` are those since it began, if they are whole and a row has a period.
    named = [c for c in named if c.has(words.EXPOSURE) or not (period and c.amounts.max() > 1.1)]
    if named:
        return {"years": named[0]}
    # Of the months of several kinds of cover, the most are those of the plan itself.
    if months := max(filter(_is_months, columns), key=lambda column: column.total, default=None):
        return {"months": months}
    month = next((each for each in columns if each.is_snapshot), None)
    if month and month.distinct > 1:
        return {"month": month}
    if pairs := _date_pairs(columns):
        return {"start": pairs[0][0], "end": pairs[0][1]}
    return {"month": month} if month else {}


def time_of(cover: Mapping[str, Profile], period: Profile | None) -> Profile | None:
    """Name the column that tells a member's rows apart."""
    if "start" in cover and period:
        both = period.levels.str.cat(cover["start"].levels, na_rep="")
        return Profile(period.name, both)
    return cover.get("month") or cover.get("start") or period


def guess_cover(
    columns: Sequence[Profile],
    key: Sequence[Profile],
    period: Profile | None,
    care: CareDays | None,
) -> CoverGuess:
    """Guess the exposure from the member table's own `columns`. `key` identifies a member."""
    found = cover_columns(columns, period)
    if "start" in found:
        pairs = _date_pairs(columns)
        if len(pairs) > 1 and _cover_rank(pairs[0]) == _cover_rank(pairs[1]):
            both = " or ".join(f"{start.name} to {end.name}" for start, end in pairs[:2])
            return CoverGuess({}, doubt=f"the cover may be {both}")
        return _dates(found["start"], found["end"], key, period, care)
    if "month" in found and key:
        evidence = f"a row for each member and month, of {found['month'].distinct:,}"
        return CoverGuess(found, {"month": evidence})
    for unit in found.keys() - {"month"}:
        values = found[unit].amounts
        if unit == "years" and period and values.median() > 1.1:
            return CoverGuess({}, doubt=f"{found[unit].name} is mostly above a year")
        return CoverGuess(found, {unit: f"{unit} of cover, up to {values.max():.3g}"})
    return CoverGuess({}, doubt=_doubt_of_whole_rows(columns, period, care))


def _doubt_of_whole_rows(
    columns: Sequence[Profile], period: Profile | None, care: CareDays | None
) -> str | None:
    """Say what speaks against each row being a whole year or period, if anything does."""
    study = care and care.span
    if period and period.periods is not None:
        spans = period_spans(list(period.periods.dropna().unique())) or {}
        study = (min(spans.values())[0], max(spans.values())[1]) if spans else None
    for column in columns:
        if measures_cover(column) or _is_shaped_like_cover(column):
            return f"{column.name} may measure cover"
        if study and column.is_dated and column.has(words.START | words.END):
            first, after = map(pd.Timestamp, study)
            if column.days.between(first + _MONTH, after - _MONTH).mean() > 0.03:
                return f"{column.name} may begin or end cover"
    if care and not period:
        years = (care.span[1] - care.span[0]).days / DAYS_A_YEAR
        if years > 1.15:
            return f"the claims span {years:.1f} years, and no column tells who was covered when"
    return None


def _is_shaped_like_cover(column: Profile) -> bool:
    """Tell whether most rows have a whole year, in some unit, and the rest any shorter time."""
    if column.numbers is None or column.distinct < 5 or column.numbers.min() < 0:
        return False
    whole = column.numbers.max()
    is_year = whole in (12, 52, 53, 365, 366) or 0.99 <= whole <= 1.01
    return bool(is_year and (column.numbers >= 0.98 * whole).mean() > 0.3)


def _date_pairs(columns: Sequence[Profile]) -> list[tuple[Profile, Profile]]:
    """List the likely starts and ends of cover, the best first. No end may precede its start."""
    dated = [each for each in columns if each.grain and not each.has(words.BIRTH | {"death"})]
    starts = [each for each in dated if each.has(words.START)]
    ends = [each for each in dated if each.has(words.END) and each not in starts]
    # An end that is empty on every row is cover that is all in force.
    ends += [
        replace(each, periods=each.levels.where(each.levels.isna()))
        for each in columns
        if each.has(words.END) and not each.distinct and starts
    ]
    days = [each for each in dated if each.is_dated and not each.has(words.NOT_CARE)]
    pairs = [
        (start, end)
        for start, end in itertools.product(starts or days, ends or days)
        if start is not end and (end.days < start.days).mean() < 0.05
    ]
    if not (starts and ends):
        pairs = [(a, b) for a, b in pairs if _is_like_a_term(a, b)]
    pairs.sort(key=_cover_rank, reverse=True)
    return pairs


def _is_like_a_term(start: Profile, end: Profile) -> bool:
    """Tell by values alone: most rows have both days, a month or more apart."""
    return bool((end.days - start.days >= _MONTH).mean() > 0.5)


def _cover_rank(pair: tuple[Profile, Profile]) -> tuple[bool, bool, int]:
    """Rank by whether the names match but for start and end, speak of cover, and are short."""
    start, end = (set(each.words) - words.TIME - {"on", "at"} for each in pair)
    of_cover = any(words.COVER.fullmatch(word) or word in words.HOLDER for word in start | end)
    return start == end, of_cover, -len(start | end)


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
    most = column.numbers.max()
    plural = _names_months(column)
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
    care: CareDays | None,
) -> CoverGuess:
    starts = start.days
    ends = end.days.where(end.days.dt.year < 2099)
    open_ended = bool(ends.isna().sum() > end.bad_cells)
    inclusive, why = _is_inclusive(starts, ends, key, end.grain)
    in_force = f"{ends.isna().mean():.0%} are in force" if open_ended else "every span has one"
    evidence = {
        "start": f"{1 - (ends < starts).mean():.0%} lie on or before their end",
        "end": in_force,
        "inclusive": why,
    }
    since = until = None
    if care:
        since, evidence["since"] = _first_whole_day(starts, ends, care)
        last = care.span[1] - _DAY
        if open_ended or ends.max() > pd.Timestamp(last if inclusive else care.span[1]):
            until = last
        evidence["until"] = "the claims end here"
    yearly = bool(key and period and period.grain == "year")
    return CoverGuess(
        columns={"start": start, "end": end},
        evidence=evidence,
        inclusive=inclusive,
        since=since if since and starts.min() < pd.Timestamp(since) else None,
        until=until,
        open_ended=open_ended,
        repeated_yearly=yearly and share_unique([*key, start]) < 0.9,
    )


def _is_inclusive(
    starts: Values, ends: Values, key: Sequence[Profile], grain: str | None
) -> tuple[bool | str, str]:
    """Tell whether an end is itself covered, and why. A member's next span shows it best."""
    unit = grain or "day"
    following = ends + pd.DateOffset(**{f"{unit}s": 1})
    covered: bool | str = True if unit == "day" else unit
    if key:
        member = [column.codes for column in key]
        begun = pd.MultiIndex.from_arrays([*member, starts])
        lasting = ends.notna() & (ends > starts)
        abutting = (pd.MultiIndex.from_arrays([*member, ends]).isin(begun) & lasting).sum()
        next_day = (
            pd.MultiIndex.from_arrays([*member, following]).isin(begun) & ends.notna()
        ).sum()
        if abutting > next_day:
            return False, f"{abutting:,} spans end on the {unit} on which the next one starts"
        if next_day:
            return covered, f"{next_day:,} spans end the {unit} before the next one starts"
    if unit != "day":
        return covered, f"the ends are {unit}s"
    before, on = (
        ((day.dt.day == 1) | (day.dt.day == starts.dt.day)).mean() for day in (following, ends)
    )
    if before > on:
        return True, f"{before:.0%} end the day before a month or an anniversary"
    return False, f"{on:.0%} end on the first of a month or on an anniversary"


def _first_whole_day(starts: Values, ends: Values, care: CareDays) -> tuple[datetime.date, str]:
    """Find the day from which the claims hold all of the cover's care, and say why."""
    first, after = care.span
    if care.first_paid:
        return care.first_paid, "payments begin here, and earlier care is there only if paid late"
    size = (after - first).days

    def by_day(days: Values) -> Daily:
        places = (days.dropna() - pd.Timestamp(first)).dt.days.clip(0, size)
        return np.bincount(places, minlength=size + 1)[:size].astype(float)

    exposure = np.cumsum(by_day(starts) - by_day(ends[starts.notna()])).clip(0)
    claims = np.where(exposure > 0, by_day(care.days[care.days >= pd.Timestamp(first)]), 0)
    gap = gap_at_start(claims, exposure) if claims.any() else None
    if gap is None or gap.lacking == 1:
        return first, "the claims begin here"
    return first + gap.stop * _DAY, f"earlier cover has {1 - gap.lacking:.0%} of the usual claims"
