"""The `bsts` forecaster."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any, Self

import numpy as np
import pandas as pd

from mlpricing.data.series.panel import TOTAL, Array, Panel, fill_gaps, without_dropouts
from mlpricing.data.series.timeline import Timeline
from mlpricing.errors import InputError
from mlpricing.models.forecasters.base import Forecast, Forecaster, State, WindowFit
from mlpricing.models.forecasters.bsts import calibration
from mlpricing.models.forecasters.bsts.filtering import filter_columns
from mlpricing.models.forecasters.bsts.placebo import (
    placebo_lengths,
    placebo_origins,
    quick_sums,
    score_origin,
)
from mlpricing.models.forecasters.bsts.posterior import Draws, draw_posterior, simulate
from mlpricing.models.forecasters.bsts.regressors import steps_per_year
from mlpricing.models.forecasters.bsts.specification import Specification, lay_out
from mlpricing.models.forecasters.counterfactual import Diagnosis

_FEWEST_STEPS = 8
_COVARIATE = "covariate/"


class Bsts(Forecaster):
    """A Bayesian structural time series, its intervals calibrated on placebo windows.

    A shock experiment also gives it contracts and control series. The total is fitted as a series
    of its own.

    Parameters
    ----------
    level : {"moving", "fixed"}, default="moving"
        A moving level is a random walk with drift.
    seasons : {"smooth", "stepwise", "none"}, default="smooth"
        Pairs of waves, a term for each week or month, or no season.
    harmonics : int, default=6
        The pairs of waves in a smooth season.
    noise : {"autocorrelated", "independent"}, default="autocorrelated"
        Whether the noise has an AR(1) part.
    scale : {"relative", "absolute"}, default="relative"
        Logs, where zeros allow, or the values themselves.
    contracts : {"divisor", "regressor"}, default="divisor"
        How the contracts in force enter.
    holidays : dict of str to list of str, optional
        The days of each holiday: dates, days of every year such as "12-25", or "easter".
    calibrate : bool, default=True
        Whether intervals widen to fit the errors on placebo windows.
    draws : int, default=2000
        The number of posterior paths.
    random_state : int, default=0
        The seed.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import Bsts
    >>> months = pd.period_range("2022-01", periods=24, freq="M")
    >>> table = pd.DataFrame({"month": months, "members": [990, 1010] * 12})
    >>> model = Bsts(seasons="none").fit(table, horizon=2)
    >>> model.forecast().query("series == 'members'")[["time", "forecast"]].round(-2)
          time  forecast
    0  2024-01    1000.0
    1  2024-02    1000.0
    """

    per_series = True

    def __init__(
        self,
        level: str = "moving",
        seasons: str = "smooth",
        harmonics: int = 6,
        noise: str = "autocorrelated",
        scale: str = "relative",
        contracts: str = "divisor",
        holidays: Mapping[str, Sequence[str]] | None = None,
        calibrate: bool = True,
        draws: int = 2000,
        random_state: int = 0,
    ) -> None:
        self.level = level
        self.seasons = seasons
        self.harmonics = harmonics
        self.noise = noise
        self.scale = scale
        self.contracts = contracts
        self.holidays = holidays
        self.calibrate = calibrate
        self.draws = draws
        self.random_state = random_state

    def check_params(self) -> None:
        self._specification()

    def shortest_baseline(self, timeline: Timeline) -> int:
        seasonal = self._specification().seasons != "none"
        return max(timeline.season if seasonal else 1, _FEWEST_STEPS)

    def learn(self, panel: Panel, horizon: int) -> State:
        return _stacked([self._learn_row(panel, row) for row in range(len(panel.names))])

    def sketch(self, panel: Panel, horizon: int) -> State:
        return {}

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        """Conditions on `panel` afresh, which is as quick as updating a state would be."""
        specification, rows = self._specification(), []
        for values in panel.values:
            layout = lay_out(specification, panel.timeline, values, {}, horizon)
            grid, past, regression = specification.grid, len(layout.scaled), layout.regression
            (filtered,) = filter_columns(grid, layout.columns, [past])
            future, each = regression.columns[past:], np.eye(horizon)
            means, variances = quick_sums(grid, filtered, regression.priors(), future, each)
            rows.append(layout.scale.back(means, variances.min()))
        return np.array(rows)

    def _fit(self, panel: Panel, horizon: int) -> Self:
        # The placebo windows do the work of the base class's replay.
        return self._complete(panel, horizon, self.learn(panel, horizon))

    def adopt(self, panel: Panel, horizon: int, study: WindowFit) -> Self:
        return self._complete(panel, horizon, study.state)

    def predict(
        self, horizon: int | None = None, covariates: Mapping[str, Array] | None = None
    ) -> Forecast:
        """`covariates` are those of a panel that starts with the fitted one and runs on."""
        horizon = self._steps(horizon)
        panel, rows = self.history_, []
        for row in range(len(panel.names) + 1):
            expected, paths = self._simulate(row, horizon, covariates or {})
            rows.append([expected, *np.quantile(paths, (0.025, 0.975), axis=0)])
        forecast, lower, upper = np.array(rows).transpose(1, 0, 2)
        signed = (panel.values < 0).any(axis=1)
        floor = np.where(np.append(signed, signed.any()), -np.inf, 0)[:, None]
        forecast = np.maximum(forecast, floor)
        # The total's forecast is the sum of the others; its own fit gives the interval's width.
        shift = panel.total(forecast[:-1]) - forecast[-1]
        for bound in (forecast, lower, upper):
            bound[-1] += shift
        lower, upper = lower.clip(floor, forecast), np.maximum(upper, forecast)
        return Forecast.after(panel, forecast, lower, upper)

    def paths(self, row: int, horizon: int, covariates: Mapping[str, Array]) -> Array:
        return self._simulate(row, horizon, covariates)[1]

    def diagnosis(self, row: int) -> Diagnosis:
        state, quarter = self.state_, calibration.QUARTER
        scores = state["scores"][row, :, quarter]
        return Diagnosis(
            placebo_windows=int((~np.isnan(scores)).sum()),
            missed_uncalibrated=int((np.abs(scores) > calibration.NORMAL_QUANTILE).sum()),
            missed=int(state["missed"][row]),
            widening=float(state["widening"][row, quarter]),
            effective_points=float(state["effective_points"][row]),
            edge_probability=float(state["edge_probability"][row]),
        )

    def describe(self) -> Mapping[str, pd.DataFrame]:
        noise, points = self.state_["noise"], self.state_["point"]
        medians = {
            "noise": np.median(noise, axis=1),
            "level_step": np.median(noise * points[:, :, 0], axis=1),
            "autocorrelation": np.median(points[:, :, 1] * points[:, :, 2], axis=1),
        }
        return {"parameters": pd.DataFrame({"series": (*self.history_.names, TOTAL), **medians})}

    def _specification(self) -> Specification:
        return Specification(**self.get_params(deep=False))

    def _learn_row(self, panel: Panel, row: int) -> dict[str, Any]:
        specification = self._specification()
        values, covariates = _series(panel, panel.covariates, row)
        layout = lay_out(specification, panel.timeline, values, covariates)
        grid, columns, priors = (
            specification.grid,
            layout.columns,
            layout.regression.priors(),
        )
        year = steps_per_year(panel.timeline)
        origins, lengths = placebo_origins(len(columns), year), placebo_lengths(year)
        usable = np.flatnonzero(origins >= max(round(year), _FEWEST_STEPS))

        scores = np.full((len(origins), len(lengths)), np.nan)
        passing = filter_columns(grid, columns, [*origins[usable], len(columns)])
        for position in usable:
            scores[position] = score_origin(grid, next(passing), priors, columns, lengths)
        random = np.random.default_rng([int(self.random_state), 0])
        draws, check = draw_posterior(grid, next(passing), priors, int(self.draws), random)
        return {**asdict(draws), **asdict(check), "scores": scores}

    def _complete(self, panel: Panel, horizon: int, learnt: State) -> Self:
        """Add the total to what was learnt of each series, and calibrate them together."""
        total = _stacked([self._learn_row(panel, len(panel.names))])
        state = {key: np.concatenate([learnt[key], total[key]]) for key in total}
        year = steps_per_year(panel.timeline)
        placebos = calibration.Placebos(
            state["scores"], placebo_origins(panel.length, year), placebo_lengths(year)
        )
        state["widening"], state["missed"] = calibration.assess(placebos, self.calibrate)
        state |= {_COVARIATE + name: np.array(rows) for name, rows in panel.covariates.items()}
        return self.restore(panel, state, self._factors(state, panel.timeline, horizon))

    def _factors(self, state: State, timeline: Timeline, horizon: int) -> Array:
        lengths, ahead = placebo_lengths(steps_per_year(timeline)), np.arange(1, horizon + 1)
        return np.array([np.interp(ahead, lengths, row) for row in state["widening"]])

    def _simulate(
        self, row: int, horizon: int, covariates: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """The expected value of each step, and the paths."""
        panel, state = self.history_, self.state_
        known = {}
        for name in (key.removeprefix(_COVARIATE) for key in state if key.startswith(_COVARIATE)):
            if name not in covariates or covariates[name].shape[1] < panel.length + horizon:
                raise InputError(
                    f"This model was fitted with '{name}', and cannot forecast without its next "
                    f"{horizon} values."
                )
            known[name] = np.hstack([state[_COVARIATE + name], covariates[name][:, panel.length :]])
        values, own = _series(panel, known, row)
        layout = lay_out(self._specification(), panel.timeline, values, own, horizon)
        past = len(layout.scaled)
        draws = Draws(*(state[field.name][row] for field in fields(Draws)))
        random = np.random.default_rng([int(self.random_state), 1])
        scaled = simulate(draws, layout.regression.columns[past:], random)

        noise = float(np.median(draws.noise)) ** 2
        factors = self._factors(state, panel.timeline, horizon)[row]
        expected = layout.scale.back(scaled.mean(axis=0), noise)
        paths = layout.scale.widened(scaled, factors, noise)
        return expected * layout.divisor[past:], paths * layout.divisor[past:]


def _series(
    panel: Panel, covariates: Mapping[str, Array], row: int
) -> tuple[Array, dict[str, Array]]:
    """One series and its covariates, or after the last one the sums of all."""
    values = panel.values
    if row < len(values):
        return without_dropouts(values[[row]])[0], {k: rows[row] for k, rows in covariates.items()}
    values = without_dropouts(values)
    total = panel.total(values)
    if (~np.isnan(total)).sum() < min(_FEWEST_STEPS, len(total)):
        total = panel.total(fill_gaps(values))
    return total, {name: rows.sum(axis=0) for name, rows in covariates.items()}


def _stacked(rows: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}
