"""Figures of a whole period, from a series and its forecast."""

import numpy as np
import pandas as pd

from mlpricing.data.periods import period_spans
from mlpricing.data.series.panel import Panel, fill_gaps
from mlpricing.errors import InputError


def steps_in(period: str, panel: Panel, horizon: int, what: str) -> np.ndarray:
    """The steps that make up `period`. The history and the forecast must cover all of it."""
    timeline, end = panel.timeline, panel.length + horizon
    spans = period_spans([period])
    # One step beyond each end tells whether the period reaches past it.
    steps = range(-1, end + 1)
    if spans and timeline.date(0):
        first, after = spans[period]
        inside = [step for step in steps if first <= (timeline.date(step) or after) < after]
    else:
        inside = [step for step in steps if timeline.label(step) == period]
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


def growth(values: np.ndarray, base: np.ndarray, target: np.ndarray, what: str) -> float:
    """The target period's mean over the base period's, less 1, for the sum of the series."""
    before, after = (float(values[:, steps].sum(axis=0).mean()) for steps in (base, target))
    if not (before > 0 and after > 0):
        raise InputError(
            f"{what}: the series averages {before:g} in the base period and {after:g} in the "
            "target period. A factor needs both above 0, or it would be at or below -100%."
        )
    return after / before - 1


def years_in(period: str) -> float:
    """The length of a year, quarter or month. Any other period counts as 1."""
    spans = period_spans([period])
    return round((spans[period][1] - spans[period][0]).days / 365.25 * 12) / 12 if spans else 1.0
