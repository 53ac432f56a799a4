"""How much of the past is known when a period is priced."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from mlpricing.config.data import DataSection
from mlpricing.config.history import HistoryLag
from mlpricing.data.periods import in_time_order, months_on, period_span, period_spans
from mlpricing.errors import InputError


@dataclass(frozen=True)
class Lookback:
    """What a price of `period` may know.

    `begun` has the periods that had started by then, and `closed` those that had ended, oldest
    first. They differ only with a lag in months. `last` and `last_closed` are the latest of each
    by the calendar, and None where the data lacks that period.
    """

    period: str
    begun: tuple[str, ...]
    closed: tuple[str, ...]
    last: str | None
    last_closed: str | None
    # The first day that is not known. None where periods have no days.
    day: datetime.date | None


def lookback(period: str, known: Sequence[str], data: DataSection) -> Lookback:
    """`known` has the periods of the data. `period` need not be among them."""
    lag = data.history.lag if data.history else HistoryLag()
    periods = in_time_order({*known, period})
    spans = period_spans(periods, data.year_starts)
    if spans:
        first, after = spans[period]
        length = 12 * (after.year - first.year) + after.month - first.month
        day = months_on(first, -lag.months - lag.periods * length)
        begun = tuple(each for each in periods if spans[each][0] < day)
        closed = tuple(each for each in begun if spans[each][1] <= day)
        last = next((each for each in begun if spans[each][1] >= day), None)
        latest = next((each for each in closed if months_on(spans[each][1], length) > day), None)
        return Lookback(period, begun, closed, last, latest, day)
    if lag.months:
        raise InputError(
            f"data.history.lag: periods such as {period!r} have no days to count months from. "
            "Give the lag in periods, or for fiscal years set data.year_starts."
        )
    numbers = {each: _number(each) for each in periods}
    step = min((late - early for early, late in pairwise(sorted(set(numbers.values())))), default=1)
    newest = numbers[period] - (1 + lag.periods) * step
    begun = tuple(each for each in periods if numbers[each] <= newest)
    last = next((each for each in begun if numbers[each] == newest), None)
    return Lookback(period, begun, begun, last, last, None)


def _number(period: str) -> int:
    """A number that rises by the same step from each period to the next."""
    if span := period_span(period):
        first, after = span
        return first.toordinal() if (after - first).days == 1 else 12 * first.year + first.month
    return int(period.partition("/")[0])
