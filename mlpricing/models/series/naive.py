"""The benchmarks that any forecaster has to beat."""

import numpy as np

from mlpricing.data.series.panel import Array, Panel, fill_gaps
from mlpricing.models.series.base import Forecaster, State


class Naive(Forecaster):
    """The last value, repeated."""

    per_series = True

    def learn(self, panel: Panel, horizon: int) -> State:
        return {}

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        return np.repeat(fill_gaps(panel.values)[:, -1:], horizon, axis=1)


class Drift(Naive):
    """The line through the first and the last value."""

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        rows, starts, ends = np.arange(len(panel.names)), panel.starts, panel.ends
        last = panel.values[rows, ends - 1]
        slope = (last - panel.values[rows, starts]) / np.maximum(ends - 1 - starts, 1)
        ahead = (panel.length - ends)[:, None] + np.arange(1, horizon + 1)
        return np.asarray(last[:, None] + slope[:, None] * ahead)


class SeasonalNaive(Naive):
    """The latest value from the same time of year, or else the last value."""

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        season = panel.timeline.season
        cycle = super().project(state, panel, season)
        for step in range(panel.length):
            column = (step - panel.length) % season
            values = panel.values[:, step]
            cycle[:, column] = np.where(np.isnan(values), cycle[:, column], values)
        return cycle[:, np.arange(horizon) % season]
