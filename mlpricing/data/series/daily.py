"""Daily usage as weekly usage."""

import datetime
from dataclasses import replace

import numpy as np

from mlpricing.data.series.days_off import named_times, times_off
from mlpricing.data.series.panel import Array, Panel
from mlpricing.errors import InputError
from mlpricing.progress import say, warn

_MOST_BROKEN_WEEKS = 0.25


def by_week(panel: Panel, week_end: datetime.date) -> Panel:
    """Daily values summed over whole weeks, which are dated by their last day."""
    panel = _with_days_off(panel, week_end)
    skipped = (week_end.toordinal() + 1 - panel.timeline.first) % 7
    weeks = (panel.length - skipped) // 7
    if weeks < 2:
        raise InputError("data: the daily values span less than two whole weeks.")

    def sums(rows: Array) -> Array:
        return np.asarray(rows[:, skipped : skipped + 7 * weeks].reshape(-1, weeks, 7).sum(axis=2))

    days = np.arange(skipped, skipped + 7 * weeks)
    inside = (days >= panel.starts[:, None]) & (days < panel.ends[:, None])
    lacking = (~panel.observed[:, days] & inside).reshape(-1, weeks, 7)
    if (share := lacking.any(axis=2).mean(axis=1)).max() > _MOST_BROKEN_WEEKS:
        counts = lacking[share.argmax()].sum(axis=0)
        warn(
            f"{share.max():.0%} of the weeks of series '{panel.names[share.argmax()]}' lack a day, "
            f"mostly {named_times(panel, days[:7][2 * counts > counts.max()])}, and so are gaps. "
            "Give a zero for each day without usage."
        )
    timeline = replace(panel.timeline, first=panel.timeline.first + skipped + 6, stride=7)
    covariates = {name: sums(rows) / 7 for name, rows in panel.covariates.items()}
    return replace(panel, values=sums(panel.values), timeline=timeline, covariates=covariates)


def _with_days_off(panel: Panel, until: datetime.date) -> Panel:
    """Zeros for the days of the week that the baseline lacks, or no week would be whole."""
    known = panel.until(max(until.toordinal() + 1 - panel.timeline.first, 0))
    # The days off before the first value and after the last complete their weeks too.
    steps = np.arange(-7, panel.length + 7)
    off = times_off(known, steps)
    if not off.any():
        return panel
    days = named_times(panel, steps[off.any(axis=0)])
    say(f"The baseline has no values for {days}: they count as zero.")
    values = np.pad(panel.values, ((0, 0), (7, 7)), constant_values=np.nan)
    values[off & np.isnan(values)] = 0
    outside = (steps < 0) | (steps >= panel.length)
    beyond = np.flatnonzero(outside & ~off.all(axis=0))
    kept = slice(
        max(beyond[beyond < 7], default=-1) + 1, min(beyond[beyond >= 7], default=len(steps))
    )
    covariates = {
        name: np.pad(rows, ((0, 0), (7, 7)), mode="edge")[:, kept]
        for name, rows in panel.covariates.items()
    }
    timeline = replace(panel.timeline, first=panel.timeline.first + int(steps[kept][0]))
    return replace(panel, values=values[:, kept], timeline=timeline, covariates=covariates)
