"""The interface that every forecaster shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mlpricing.data.series.panel import TOTAL, Array, Panel, without_dropouts
from mlpricing.errors import InputError
from mlpricing.models.series.intervals import bounds, calibrate
from mlpricing.models.series.replay import Replay, replay_blocks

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
    """Forecasts with 95% bounds: a row for each series, then one for their total."""

    names: tuple[str, ...]
    times: tuple[str, ...]
    forecast: Array
    lower: Array
    upper: Array

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "series": np.repeat(self.names, len(self.times)),
                "time": np.tile(self.times, len(self.names)),
                "forecast": self.forecast.ravel(),
                "lower": self.lower.ravel(),
                "upper": self.upper.ravel(),
            }
        )


class Forecaster(BaseEstimator):
    """A model that continues every series of a panel.

    A subclass writes `learn` and `project`. From those two this class derives `fit`, `predict`,
    the intervals, the total, `save` and `load`. Both see only series with at least one value.
    """

    per_series: ClassVar[bool] = False
    """Whether series are learnt apart, so that workers can share a panel out between them.

    Every array of the state must then have one row for each series.
    """

    def learn(self, panel: Panel, horizon: int) -> State:
        """Estimate the parameters, as named arrays."""
        raise NotImplementedError

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        """The next `horizon` values of each series. `panel` may run later than what was learnt."""
        raise NotImplementedError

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
        blocks = [block[::every] for block in replay_blocks(panel, horizon)]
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

    def fit(self, panel: Panel, horizon: int) -> Self:
        """Learn to forecast up to `horizon` steps after the end of `panel`."""
        if horizon < 1:
            raise InputError(f"The horizon must be at least 1, not {horizon}.")
        if (blank := ~panel.observed.any(axis=1)).any():
            raise InputError(f"Series '{panel.names[blank.argmax()]}' has no value to learn from.")
        parts = [part.study(panel, horizon) for part in self.parts()]
        return self.adopt(panel, horizon, self.study(panel, horizon, parts))

    def predict(self, horizon: int | None = None) -> Forecast:
        """The next `horizon` steps, by default all that the model was fitted for."""
        check_is_fitted(self)
        horizon = self.horizon_ if horizon is None else horizon
        if not 1 <= horizon <= self.horizon_:
            raise InputError(
                f"This model forecasts 1 to {self.horizon_} steps, not {horizon}. For more, fit it "
                "again with a longer `horizon`."
            )
        panel = self.history_
        series = self.extend(self.state_, panel, self.horizon_)
        forecast = np.vstack([series, series.sum(axis=0)])
        lower, upper = bounds(_cleaned(panel), forecast, self.widths_)
        times = panel.timeline.labels(panel.length, panel.length + horizon)
        kept = (rows[:, :horizon] for rows in (forecast, lower, upper))
        return Forecast((*panel.names, TOTAL), tuple(times), *kept)

    def describe(self) -> Mapping[str, pd.DataFrame]:
        """Tables of what the fitted model chose, by name, for the report and its folder."""
        return {}

    def save(self, folder: Path, label: str = "") -> None:
        """Write the fitted model as JSON and safetensors."""
        from mlpricing.models.series.saved import save_forecaster

        save_forecaster(self, folder, label)

    @classmethod
    def load(cls, folder: Path) -> Self:
        from mlpricing.models.series.saved import load_forecaster

        model = load_forecaster(folder).estimator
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


def _cleaned(panel: Panel) -> Panel:
    return replace(panel, values=without_dropouts(panel.values))
