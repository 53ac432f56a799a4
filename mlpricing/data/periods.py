"""The days that a portfolio's periods span."""

import datetime
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

import duckdb

from mlpricing.data.database import literal, store

_DAY = datetime.timedelta(days=1)
_MONTHS = {"year": 12, "quarter": 3, "month": 1}

Span = tuple[datetime.date, datetime.date]


def in_time_order(periods: Iterable[str]) -> list[str]:
    """Whole numbers sort as numbers; every other period sorts as it is spelt."""
    listed = list(periods)
    if all(re.fullmatch(r"-?\d+", period) for period in listed):
        return sorted(listed, key=int)
    return sorted(listed)


def period_label(day: str, unit: str) -> str:
    """SQL for the name of the year, quarter or month that holds `day`."""
    if unit == "quarter":
        return f"(year({day}) || '-Q' || quarter({day}))"
    return f"year({day})::VARCHAR" if unit == "year" else f"strftime({day}, '%Y-%m')"


def unit_length(unit: str) -> str:
    return f"INTERVAL {_MONTHS[unit]} MONTH"


def period_spans(periods: Sequence[str]) -> dict[str, Span] | None:
    """Each period's first day and the day after its last; None unless they fit the calendar."""
    named = {period: span for period in periods if (span := _named_span(period))}
    spans = named if len(named) == len(periods) else _stamped_spans(periods)
    if not spans or any(late[0] < early[1] for early, late in pairwise(sorted(spans.values()))):
        return None
    return spans


def store_calendar(connection: duckdb.DuckDBPyConnection, spans: dict[str, Span]) -> str:
    """A table of `period`, `period_start` and `period_end`, the day after its last."""
    rows = ", ".join(
        f"({literal(period)}, DATE '{start}', DATE '{end}')"
        for period, (start, end) in spans.items()
    )
    query = f"FROM (VALUES {rows}) spans(period, period_start, period_end)"
    return store(connection, "calendar", query)[0]


def _named_span(period: str) -> Span | None:
    match = re.fullmatch(r"((?:19|20|21)\d\d)(?:-Q([1-4])|-(\d\d))?", period)
    if not match:
        return None
    year, quarter, month = match.groups()
    start = datetime.date(int(year), 3 * int(quarter) - 2 if quarter else int(month or 1), 1)
    return start, _months_on(start, 3 if quarter else 1 if month else 12)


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
        return {period: (day, _months_on(day, length)) for period, day in days.items()}
    if all((day + _DAY).day == 1 for day in days.values()):
        return {
            period: (_months_on(day + _DAY, -length), day + _DAY) for period, day in days.items()
        }
    return None


def _months_on(first: datetime.date, months: int) -> datetime.date:
    year, month = divmod(12 * first.year + first.month - 1 + months, 12)
    return datetime.date(year, month + 1, 1)
