"""Days of the week, or times of the year, on which a series has no values, such as Sundays."""

import calendar

import numpy as np
from numpy.typing import NDArray

from mlpricing.data.series.panel import Panel

_FEWEST_CYCLES = 3
# The odd Saturday does not make Saturdays a rule.
_RARELY = 0.1


def times_off(panel: Panel, steps: NDArray[np.int64]) -> NDArray[np.bool_]:
    """For each series and each of `steps`, whether that time of the cycle hardly ever has a value.

    Only a week of days, or a year of months or quarters, has such times.
    """
    season = panel.timeline.season
    if season != panel.timeline.period or panel.observed.all():
        return np.zeros((len(panel.names), len(steps)), bool)
    observed = panel.observed
    by_time = [observed[:, at::season] for at in range(season)]
    seen = np.column_stack([own.sum(axis=1) for own in by_time])
    most = seen.max(axis=1, keepdims=True)
    # A weekly count may have become a daily one.
    lately = np.column_stack([own[:, -_FEWEST_CYCLES:].sum(axis=1) for own in by_time])
    has_begun = lately == _FEWEST_CYCLES
    return ((seen < _RARELY * most) & (most >= _FEWEST_CYCLES) & ~has_begun)[:, steps % season]


def named_times(panel: Panel, steps: NDArray[np.int64]) -> str:
    """Such as "Saturday and Sunday"."""
    dates = [date for step in steps if (date := panel.timeline.date(int(step)))]
    if panel.timeline.unit == "days":
        names = [calendar.day_name[day] for day in sorted({date.weekday() for date in dates})]
    else:
        names = [calendar.month_name[month] for month in sorted({date.month for date in dates})]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
