"""Figures of a whole period, from a series and its forecast."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlpricing.data.periods import period_spans
from mlpricing.data.series.panel import Panel, fill_gaps
from mlpricing.errors import InputError


def steps_in(
    periods: Sequence[str], panel: Panel, horizon: int, what: str, year_starts: int | None = None
) -> np.ndarray:
    """The steps that make up `periods`. The history and the forecast must cover all of them."""
    timeline, end = panel.timeline, panel.length + horizon
    spans, period = (
        period_spans(periods, year_starts),
        " to ".join(dict.fromkeys([periods[0], periods[-1]])),
    )
    # One step beyond each end tells whether the period reaches past it.
    steps = range(-1, end + 1)
    if spans and timeline.date(0):
        first, after = spans[periods[0]][0], spans[periods[-1]][1]
        inside = [step for step in steps if first <= (timeline.date(step) or after) < after]
    else:
        inside = [step for step in steps if timeline.label(step) in periods]
    if not inside or inside[0] < 0 or inside[-1] == end:
        raise InputError(
            f"{what}: its {timeline.frequency} series and their forecast run from "
            f"{timeline.label(0)} to {timeline.label(end - 1)}, which does not cover {period}. "
            "Raise its `horizon`, or check premium.base_period and premium.target_period."
        )
    return np.array(inside)


def continued(panel: Panel, forecast: pd.DataFrame | None, horizon: int) -> np.ndarray:
    """Each series followed by its forecast, with gaps bridged, and zero before it begins."""
    future = np.full((len(panel.names), horizon), np.nan)
    if forecast is not None:
        times = panel.timeline.labels(panel.length, panel.length + horizon)
        wide = forecast.pivot(index="series", columns="time", values="forecast")
        future = wide.reindex(index=list(panel.names), columns=times).to_numpy(float)
    values = fill_gaps(np.hstack([panel.values, future]))
    return np.where(np.arange(values.shape[1]) < panel.starts[:, None], 0.0, values)


def growth(total: np.ndarray, base: np.ndarray, target: np.ndarray, what: str) -> float:
    """The target period's mean over the base period's, less 1."""
    before, after = (float(total[steps].mean()) for steps in (base, target))
    if not (before > 0 and after > 0):
        raise InputError(
            f"{what}: the series averages {before:g} in the base period and {after:g} in the "
            "target period. A factor needs both above 0, or it would be at or below -100%."
        )
    return after / before - 1


def recovery_in(total: np.ndarray, base: np.ndarray, found: float, shock: float) -> float:
    """The part of the growth `found` that only undoes the base period's `shock`.

    There is none if the series is nearer to its earlier course than to that course with the shock.
    """
    if not shock:
        return 0.0
    starts = range(base[0] - len(base), -1, -len(base))
    # A median, as the shock may have begun before the base period.
    earlier = [mean for at in starts[:5] if (mean := total[at : at + len(base)].mean()) > 0]
    if earlier:
        logs = np.log(earlier)
        ages = np.arange(1, len(logs) + 1)
        trend = np.median(-np.diff(logs)) if len(logs) > 1 else 0.0
        departure = np.log(total[base].mean()) - np.median(logs + trend * ages)
        if departure / np.log1p(shock) < 0.5:
            return 0.0
    # A forecast that recovers only in part, or not at all, has no more to take out.
    return sorted([0.0, found, 1 / (1 + shock) - 1])[1]
