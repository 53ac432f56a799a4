"""The benchmarks that any forecaster has to beat."""

import numpy as np

from mlpricing.data.series.panel import Array, Panel, fill_gaps
from mlpricing.models.forecasters.base import Forecaster, State


class Naive(Forecaster):
    """A forecaster that repeats the last value.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import Naive
    >>> months = pd.period_range("2022-01", periods=24, freq="M")
    >>> table = pd.DataFrame({"month": months, "members": range(1000, 1240, 10)})
    >>> model = Naive().fit(table, horizon=2)
    >>> model.forecast().query("series == 'members'")[["time", "forecast"]].round()
          time  forecast
    0  2024-01    1230.0
    1  2024-02    1230.0
    """

    per_series = True

    def learn(self, panel: Panel, horizon: int) -> State:
        return {}

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        return np.repeat(fill_gaps(panel.values)[:, -1:], horizon, axis=1)


class Drift(Naive):
    """A forecaster that continues the line through the first and the last value.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import Drift
    >>> months = pd.period_range("2022-01", periods=24, freq="M")
    >>> table = pd.DataFrame({"month": months, "members": range(1000, 1240, 10)})
    >>> model = Drift().fit(table, horizon=2)
    >>> model.forecast().query("series == 'members'")[["time", "forecast"]].round()
          time  forecast
    0  2024-01    1240.0
    1  2024-02    1250.0
    """

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        rows, starts, ends = np.arange(len(panel.names)), panel.starts, panel.ends
        last = panel.values[rows, ends - 1]
        slope = (last - panel.values[rows, starts]) / np.maximum(ends - 1 - starts, 1)
        return np.asarray(last[:, None] + slope[:, None] * panel.steps_ahead(horizon))


class SeasonalNaive(Naive):
    """A forecaster that repeats the latest value from the same time of year, or else the last.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import SeasonalNaive
    >>> months = pd.period_range("2022-01", periods=24, freq="M")
    >>> table = pd.DataFrame({"month": months, "members": range(1000, 1240, 10)})
    >>> model = SeasonalNaive().fit(table, horizon=2)
    >>> model.forecast().query("series == 'members'")[["time", "forecast"]].round()
          time  forecast
    0  2024-01    1120.0
    1  2024-02    1130.0
    """

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        season = panel.timeline.season
        cycle = super().project(state, panel, season)
        for step in range(panel.length):
            column = (step - panel.length) % season
            values = panel.values[:, step]
            cycle[:, column] = np.where(np.isnan(values), cycle[:, column], values)
        return cycle[:, np.arange(horizon) % season]
