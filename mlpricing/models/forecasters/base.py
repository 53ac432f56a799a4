"""The interface that every forecaster shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mlpricing import limits
from mlpricing.data.series.days_off import times_off
from mlpricing.data.series.panel import TOTAL, Array, Panel, without_dropouts
from mlpricing.data.series.summary import summarise_series
from mlpricing.errors import InputError
from mlpricing.models.forecasters.folder import read_folder, write_folder
from mlpricing.models.forecasters.intervals import bounds, calibrate
from mlpricing.models.forecasters.replay import PERIODS, Replay, replay_blocks
from mlpricing.progress import warn

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution

State = Mapping[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class WindowFit:
    """What a forecaster learnt from a window, and how it would have fared inside it."""

    state: State
    replay: Replay


@dataclass(frozen=True, eq=False)
class Forecast:
    """Forecasts with 95% bounds: a row for each series, then one for their total.

    `off` marks the weekdays on which a series never has a value. They are left out of the table.
    """

    names: tuple[str, ...]
    times: tuple[str, ...]
    forecast: Array
    lower: Array
    upper: Array
    off: NDArray[np.bool_] | None = None

    @classmethod
    def after(cls, panel: Panel, forecast: Array, lower: Array, upper: Array) -> "Forecast":
        """The figures of the steps that follow `panel`."""
        end = panel.length + forecast.shape[1]
        off = times_off(panel.as_reported(), np.arange(panel.length, end))
        # A clinic may close on Sundays, but a month without a value was only not counted.
        off &= panel.timeline.frequency == "daily"
        names, times = (*panel.names, TOTAL), tuple(panel.timeline.labels(panel.length, end))
        return cls(names, times, forecast, lower, upper, np.vstack([off, off.any(axis=0)]))

    def table(self, **columns: ArrayLike) -> pd.DataFrame:
        """A row for each series and time. Further `columns` broadcast to the forecast's shape."""
        figures = {"forecast": self.forecast, "lower": self.lower, "upper": self.upper, **columns}
        table = pd.DataFrame(
            {
                "series": np.repeat(self.names, len(self.times)),
                "time": np.tile(self.times, len(self.names)),
                **{k: np.broadcast_to(v, self.forecast.shape).ravel() for k, v in figures.items()},
            }
        )
        return table if self.off is None else table[~self.off.ravel()].reset_index(drop=True)


class Forecaster(BaseEstimator):
    """The base class of forecasters: models that continue every series of a panel.

    A subclass writes `learn` and `project`. From those two this class derives `fit`, `forecast`,
    `predict`, the intervals, the total, `save` and `load`. Both see only series with at least one
    value, in `panel.values`: a row for each series, with NaN in its gaps.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from mlpricing import Forecaster
    >>> class Mean(Forecaster):
    ...     def learn(self, panel, horizon):
    ...         return {"mean": np.nanmean(panel.values, axis=1)}
    ...
    ...     def project(self, state, panel, horizon):
    ...         return np.repeat(state["mean"][:, None], horizon, axis=1)
    >>> members = pd.DataFrame({"time": range(2020, 2024), "value": [90, 110, 95, 105]})
    >>> Mean().fit(members, horizon=1).forecast().iloc[0, :3].tolist()
    ['value', '2024', np.float64(100.0)]
    """

    per_series: ClassVar[bool] = False
    """Whether series are learnt apart, so that workers can share a panel out between them.

    Every array of the state must then have one row for each series.
    """

    _refits: ClassVar[int] = PERIODS

    def learn(self, panel: Panel, horizon: int) -> State:
        """Estimate the parameters, as named arrays."""
        raise NotImplementedError

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        """The next `horizon` values of each series. `panel` may run later than what was learnt."""
        raise NotImplementedError

    def check_params(self) -> None:
        """Raise `InputError` for a parameter that cannot work. It is called before any fit."""

    def sketch(self, panel: Panel, horizon: int) -> State:
        """A quicker `learn`, where there is one, for the refits that measure past errors."""
        return self.learn(panel, horizon)

    def search_space(self) -> Mapping[str, "BaseDistribution"]:
        """The range of each parameter that Optuna may tune."""
        return {}

    def parts(self) -> Sequence["Forecaster"]:
        """The forecasters whose studies `study` needs. A run makes each once for all models."""
        return ()

    def study(self, panel: Panel, horizon: int, parts: Sequence[WindowFit] = ()) -> WindowFit:
        """The slow half of `fit`, which can run on a worker."""
        return WindowFit(self.learn(_cleaned(panel), horizon), self.replay(panel, horizon))

    def replay(self, panel: Panel, horizon: int, every: int = 1) -> Replay:
        """Forecast from rolling origins inside `panel`, each time from earlier values alone."""
        blocks = [block[::every] for block in replay_blocks(panel, horizon, self._refits)]
        origins = [origin for block in blocks for origin in block]
        forecasts = np.full((len(panel.names), len(origins), horizon), np.nan)
        for block in blocks:
            window, rows = panel.window(block[0])
            if len(rows):
                state, known = self.sketch(_cleaned(window), horizon), panel.select(rows)
                for origin in block:
                    projected = self.extend(state, known.until(origin), horizon)
                    forecasts[rows, origins.index(origin)] = projected
        return Replay(np.array(origins, dtype=np.int64), forecasts)

    def adopt(self, panel: Panel, horizon: int, study: WindowFit) -> Self:
        """The quick half of `fit`: keep the state, and calibrate the intervals."""
        return self.restore(panel, study.state, calibrate(_cleaned(panel), study.replay, horizon))

    def restore(self, panel: Panel, state: State, widths: Array) -> Self:
        """Become the fitted model that had these `history_`, `state_` and `widths_`."""
        self.history_, self.state_, self.widths_ = panel, dict(state), widths
        self.horizon_ = int(widths.shape[1])
        return self

    def fit(
        self,
        panel: pd.DataFrame | Panel,
        horizon: int = 12,
        *,
        series: str | Sequence[str] | None = None,
        time: str | None = None,
        value: str | None = None,
        weight: str | None = None,
    ) -> Self:
        """Learn to forecast the steps that follow the data.

        Parameters
        ----------
        panel : DataFrame
            A long table, with a row for each series and time. Named index levels count as columns.
        horizon : int, default=12
            The most steps that the model will forecast.
        series : str or list of str, optional
            The columns that name a series. By default, the other columns, except those of floats.
        time : str, optional
            The column of times. By default the column `time`, or else the only one of dates,
            months or quarters.
        value : str, optional
            The column of values. By default the column `value`, or else the only one of numbers.
        weight : str, optional
            For series of averages, the column of what they are averages over. The total is then
            their mean, weighted by each series' latest weight.

        Returns
        -------
        self
        """
        self.check_params()
        if not isinstance(horizon, Integral) or not 1 <= horizon <= limits.HORIZON:
            raise InputError(
                f"The horizon must be a whole number of steps, at least 1 and at most "
                f"{limits.HORIZON:,}, not {str(horizon)[:40]}."
            )
        if isinstance(panel, pd.DataFrame):
            from mlpricing.data.series.loading import panel_of

            panel = panel_of(panel, series, time, value, weight)
            if panel.has_carried.any():
                warn(summarise_series(panel).sentence("carried"))
        elif not isinstance(panel, Panel):
            raise InputError("A forecaster fits a DataFrame with a row for each series and time.")
        if (blank := ~panel.observed.any(axis=1)).any():
            raise InputError(f"Series '{panel.names[blank.argmax()]}' has no value to learn from.")
        return self._fit(panel, int(horizon))

    def forecast(self, horizon: int | None = None) -> pd.DataFrame:
        """The forecast as a table.

        Parameters
        ----------
        horizon : int, optional
            The number of steps. By default, all that the model was fitted for.

        Returns
        -------
        DataFrame
            `series`, `time`, `forecast`, and the 95% interval from `lower` to `upper`. The last
            series is the `total`.
        """
        return self.predict(horizon).table()

    def predict(self, horizon: int | None = None) -> Forecast:
        """As `forecast`, but in arrays with a row for each series and a column for each step."""
        horizon, panel = self._steps(horizon), self.history_
        series = self.extend(self.state_, panel, self.horizon_)
        forecast = np.vstack([series, panel.total(series)])
        lower, upper = bounds(_cleaned(panel), forecast, self.widths_)
        return Forecast.after(panel, *(rows[:, :horizon] for rows in (forecast, lower, upper)))

    def describe(self) -> Mapping[str, pd.DataFrame]:
        """Tables of what the fitted model chose, by name, for the report and its folder."""
        return {}

    def save(self, folder: str | Path, label: str = "") -> None:
        """Write the fitted model to `folder`, as JSON and safetensors."""
        check_is_fitted(self)
        write_folder(self, Path(folder), label)

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """The model that `save` wrote to `folder`."""
        model = read_folder(Path(folder), Forecaster)[1]
        if not isinstance(model, cls):
            raise InputError(f"{folder} holds a {type(model).__name__}, not a {cls.__name__}.")
        return model

    def extend(self, state: State, panel: Panel, horizon: int) -> Array:
        """`project`, checked, and never negative for a series that has never been negative."""
        forecast = np.asarray(self.project(state, _cleaned(panel), horizon), dtype=float)
        if forecast.shape != (len(panel.names), horizon) or not np.isfinite(forecast).all():
            raise InputError(
                f"{type(self).__name__}.project must return a finite number for each of "
                f"{len(panel.names)} series and {horizon} steps."
            )
        signed = (panel.values < 0).any(axis=1, keepdims=True)
        return np.where(signed, forecast, np.maximum(forecast, 0))

    def _fit(self, panel: Panel, horizon: int) -> Self:
        parts = [part.study(panel, horizon) for part in self.parts()]
        return self.adopt(panel, horizon, self.study(panel, horizon, parts))

    def _steps(self, horizon: int | None) -> int:
        """The steps to forecast, checked."""
        check_is_fitted(self)
        if horizon is None:
            return self.horizon_
        if not isinstance(horizon, Integral) or not 1 <= horizon <= self.horizon_:
            raise InputError(
                f"This model forecasts 1 to {self.horizon_} steps, not {str(horizon)[:40]}. For "
                "more, fit it again with a longer `horizon`."
            )
        return int(horizon)


def _cleaned(panel: Panel) -> Panel:
    return replace(panel, values=without_dropouts(panel.values))
