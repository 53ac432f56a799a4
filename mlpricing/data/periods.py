"""The one calendar: how periods are spelt and ordered, and which days they span."""

import datetime
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise

import duckdb
import numpy as np
from numpy.typing import NDArray

from mlpricing.data.database import literal, store
from mlpricing.errors import InputError
from mlpricing.scoring.values.dates import fiscal_year, period_text

DAYS_A_YEAR = 365.25
_DAYS_A_MONTH = DAYS_A_YEAR / 12
_DAY = datetime.timedelta(days=1)
_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_NAMED = re.compile(r"([12]\d{3})(?:-Q([1-4])|-?(0[1-9]|1[0-2]))?")
# Policy years may be numbered 1001, 1002...; only these centuries are taken for the calendar's.
_CALENDAR = re.compile(r"(19|20|21)\d\d(\D.*)?")
_IN_A_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)(?:[-_ ]?(q[1-4])|[-_ ]?((?:19|20)\d\d|\d\d))?(?!\d)", re.IGNORECASE
)

Span = tuple[datetime.date, datetime.date]
"""The first day, and the day after the last."""


def canonical_period(text: str, key: str, among: Collection[str] = ()) -> str:
    """A period that the experiment names under `key`, spelt as the data's periods are.

    2011/12 is a fiscal year and 2011-12 a month, unless only the other is `among` the periods.
    """
    fiscal, plain = fiscal_year(text), period_text(text)
    readings = [each for each in ((fiscal, plain) if "/" in text else (plain, fiscal)) if each]
    if not readings:
        raise InputError(
            f"{key}: {text!r} is not a period, such as 2021, 2021-Q1, 2021-03 or 2020/21"
        )
    return next((each for each in readings if each in among), readings[0])


def as_fiscal_years(periods: Collection[str], expected: bool = False) -> dict[str, str]:
    """The periods that were read as months, such as 2008-09, but are fiscal years.

    One such period alone is a month, unless fiscal years are `expected`.
    """
    fiscal = {period: year for period in periods if (year := fiscal_year(period))}
    if len(fiscal) < len(periods) or not (expected or len(fiscal) > 1):
        return {}
    return {period: year for period, year in fiscal.items() if period != year}


def periods_in_names(names: Sequence[str]) -> list[str] | None:
    """The period in each file's name, where that is the one thing that tells the files apart."""
    found = [list(_IN_A_NAME.finditer(name)) for name in names]
    if len(names) < 2 or len({len(matches) for matches in found}) > 1:
        return None
    varying = [each for each in zip(*found, strict=True) if len({m[0] for m in each}) > 1]
    spelt = {tuple("-".join(filter(None, m.groups())) for m in each) for each in varying}
    if len(spelt) != 1:
        return None
    written = spelt.pop()
    fiscal = [fiscal_year(text) for text in written]
    periods = fiscal if all(fiscal) else [period_text(text) for text in written]
    known = [period for period in periods if period]
    one_grain = len({re.sub(r"\d", "0", period) for period in known}) == 1
    return known if one_grain and len(known) == len(names) else None


def in_time_order(periods: Iterable[str]) -> list[str]:
    """Whole numbers sort as numbers; every other period sorts as it is spelt."""
    listed = list(periods)
    if all(re.fullmatch(r"-?\d+", period) for period in listed):
        return sorted(listed, key=int)
    return sorted(listed)


def next_period(periods: Sequence[str]) -> str:
    """The period after the last of `periods`, spelt as they are."""
    last = in_time_order(periods)[-1]
    if re.fullmatch(r"-?\d+", last):
        return str(int(last) + 1)
    if "/" in last:
        return f"{int(last[:4]) + 1}/{(int(last[:4]) + 2) % 100:02}"
    if _NAMED.fullmatch(last) and (span := period_span(last)):
        after = span[1]
        return f"{after.year}-Q{(after.month + 2) // 3}" if "Q" in last else f"{after:%Y-%m}"
    days = sorted(map(datetime.date.fromisoformat, periods))
    if spans := _stamped_spans(periods):
        start, after = spans[last]
        months = 12 * (after.year - start.year) + after.month - start.month
        return str(after if days[-1] == start else months_on(after, months) - _DAY)
    if len(days) < 2:
        raise InputError(f"the period {last} is a single day, so the next one is unknown: name it.")
    return str(days[-1] + min(late - early for early, late in pairwise(days)))


def period_span(period: str, year_starts: int | None = None) -> Span | None:
    """The days of one year, quarter, month or day; None for a period that is only a number.

    A fiscal year has days only with `year_starts`, the month in which it begins.
    """
    if "/" in period:
        if not year_starts or not fiscal_year(period):
            return None
        first = datetime.date(int(period[:4]), 1, 1)
        return months_on(first, year_starts - 1), months_on(first, year_starts + 11)
    if match := re.fullmatch(r"(\d{4})-?(\d\d)-?(\d\d)", period):
        try:
            day = datetime.date(int(match[1]), int(match[2]), int(match[3]))
            return day, day + _DAY
        except (ValueError, OverflowError):
            return None
    if not (match := _NAMED.fullmatch(period)):
        return None
    year, quarter, month = match.groups()
    start = datetime.date(int(year), 3 * int(quarter) - 2 if quarter else int(month or 1), 1)
    return start, months_on(start, 3 if quarter else 1 if month else 12)


def period_spans(periods: Sequence[str], year_starts: int | None = None) -> dict[str, Span] | None:
    """The days of each of a portfolio's periods; None unless they all fit the calendar."""
    named = {
        period: span
        for period in periods
        if _CALENDAR.fullmatch(period)
        and (span := period_span(period, year_starts))
        and span[1] - span[0] > _DAY
    }
    spans = named if len(named) == len(periods) else _stamped_spans(periods)
    if not spans or any(late[0] < early[1] for early, late in pairwise(sorted(spans.values()))):
        return None
    return spans


def period_shape(period: str) -> str:
    """Give what stands between a period's digits, in which years, quarters and months differ."""
    return re.sub(r"\d", "", period.lstrip("-"))


def are_years(levels: Iterable[str]) -> bool:
    """Tell whether all these levels of a factor are calendar years."""
    return all(re.fullmatch(r"(19|20)\d\d(\.0)?", level) for level in levels)


def months_in(period: str) -> int | None:
    """Give the length of a period whose name tells it."""
    span = period_span(period, year_starts=1)
    if span is None:
        return None
    return round((span[1] - span[0]).days / _DAYS_A_MONTH) or None


def middle_of(period: str, months: int) -> float | None:
    """Give the period's middle, in months from a fixed day. `months` is its length if unnamed."""
    if span := period_span(period, year_starts=1):
        first = span[0]
        start = 12 * first.year + first.month
        if own := months_in(period):
            return start + own / 2
        # A period that is stamped with its first or its last day.
        return start + (months / 2 if first.day == 1 else 1 - months / 2)
    return int(period) * months if re.fullmatch(r"-?\d+", period) else None


def middles_of(periods: Sequence[str], months: int) -> dict[str, float]:
    """Give the middles of `periods` in time order. Those without a calendar follow one another."""
    found = {at: own for at in periods if (own := middle_of(at, months)) is not None}
    if len(set(found.values())) == len(periods):
        return found
    return {period: float(place * months) for place, period in enumerate(periods)}


def by_period(values: Mapping[str, float]) -> str:
    """Give SQL for the value of a row's period, or 1 where that has none."""
    cases = " ".join(f"WHEN {literal(at)} THEN {literal(value)}" for at, value in values.items())
    return f"(CASE period {cases} ELSE 1 END)" if values else "1"


def steps_within(dates: NDArray[np.datetime64], span: Span) -> NDArray[np.intp]:
    """The positions of the dates that lie in `span`."""
    return np.flatnonzero((dates >= np.datetime64(span[0])) & (dates < np.datetime64(span[1])))


def months_on(first: datetime.date, months: int) -> datetime.date:
    """The first day of the month that comes `months` after that of `first`."""
    year, month = divmod(12 * first.year + first.month - 1 + months, 12)
    return datetime.date(year, month + 1, 1)


def period_start(day: str, unit: str, year_starts: int | None = None) -> str:
    """SQL for the first day of the year, quarter or month that holds `day`."""
    if unit != "year" or not year_starts:
        return f"date_trunc('{unit}', {day})::DATE"
    shift = f"INTERVAL {year_starts - 1} MONTH"
    return f"(date_trunc('year', {day} - {shift}) + {shift})::DATE"


def period_label(day: str, unit: str, year_starts: int | None = None) -> str:
    """SQL for the name of the year, quarter or month that holds `day`."""
    if unit == "quarter":
        return f"(year({day}) || '-Q' || quarter({day}))"
    if unit == "month":
        return f"strftime({day}, '%Y-%m')"
    if not year_starts:
        return f"year({day})::VARCHAR"
    year = f"year({period_start(day, unit, year_starts)})"
    return f"({year} || '/' || right(({year} + 1)::VARCHAR, 2))"


def unit_length(unit: str) -> str:
    return f"INTERVAL {_MONTHS[unit]} MONTH"


def store_calendar(connection: duckdb.DuckDBPyConnection, spans: Mapping[str, Span]) -> str:
    """A table of `period`, `period_start` and `period_end`, the day after its last."""
    rows = ", ".join(
        f"({literal(period)}, DATE '{start}', DATE '{end}')"
        for period, (start, end) in spans.items()
    )
    query = f"FROM (VALUES {rows}) spans(period, period_start, period_end)"
    return store(connection, "calendar", query)[0]


def _stamped_spans(periods: Sequence[str]) -> dict[str, Span] | None:
    """Spreadsheets write a period as its first or its last day; the spacing tells its length."""
    if len(periods) < 2 or not all(re.fullmatch(r"2\d{3}-\d\d-\d\d", each) for each in periods):
        return None
    days = {period: datetime.date.fromisoformat(period) for period in periods}
    months = sorted(12 * day.year + day.month for day in days.values())
    length = min(late - early for early, late in pairwise(months))
    if length not in _MONTHS.values():
        return None
    if all(day.day == 1 for day in days.values()):
        return {period: (day, months_on(day, length)) for period, day in days.items()}
    if all((day + _DAY).day == 1 for day in days.values()):
        return {
            period: (months_on(day + _DAY, -length), day + _DAY) for period, day in days.items()
        }
    return None
