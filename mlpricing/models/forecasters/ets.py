"""Exponential smoothing of the seasonally adjusted series, its form chosen by AICc."""

import itertools
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlpricing.data.series.panel import Array, Panel
from mlpricing.models.forecasters.adjustment import (
    adjust,
    adjustment_columns,
    learn_adjustment,
    readjust,
)
from mlpricing.models.forecasters.base import Forecaster, State

FORMS = ("level", "drift", "trend", "damped trend")
_LEVEL, _DRIFT, _TREND, _DAMPED = range(4)
# Smoothing parameters, initial states and the variance.
_PARAMETERS = np.array([3, 4, 5, 6])
_ALPHAS = (0.01, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 0.999)
_SHARES = (0.02, 0.07, 0.15, 0.3, 0.5, 0.85)
# Rows of form, alpha, beta and phi. A phi of zero switches the trend off.
_GRID = np.array(
    [(_LEVEL, alpha, 0, 0) for alpha in _ALPHAS]
    + [(_DRIFT, alpha, 0, 1) for alpha in _ALPHAS]
    + [
        (_TREND if phi == 1 else _DAMPED, alpha, alpha * share, phi)
        for alpha, share, phi in itertools.product(_ALPHAS, _SHARES, (0.8, 0.9, 0.97, 1))
    ]
)
_SCREENED_AT_ONCE = 32


class Ets(Forecaster):
    """A forecaster by exponential smoothing, with a form for each series.

    The season is taken out first. A grid over all series at once picks level, drift, trend or
    damped trend by AICc, and statsmodels then fits that form. `describe` lists the choices.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import Ets
    >>> months = pd.period_range("2022-01", periods=24, freq="M")
    >>> table = pd.DataFrame({"month": months, "members": range(1000, 1240, 10)})
    >>> model = Ets().fit(table, horizon=2)
    >>> model.forecast().query("series == 'members'")[["time", "forecast"]].round()
          time  forecast
    0  2024-01    1240.0
    1  2024-02    1250.0
    """

    per_series = True
    # A form that was chosen before a break errs long after it, which the final fit would not.
    _refits = 12

    def sketch(self, panel: Panel, horizon: int) -> State:
        state = learn_adjustment(panel)
        adjusted = adjust(state, panel)
        blocks = np.split(adjusted, range(_SCREENED_AT_ONCE, len(adjusted), _SCREENED_AT_ONCE))
        chosen = np.vstack([_screen(block) for block in blocks])
        return {**state, "form": chosen[:, 0], "parameters": chosen[:, 1:]}

    def learn(self, panel: Panel, horizon: int) -> State:
        state = self.sketch(panel, horizon)
        rows = zip(adjust(state, panel), state["form"], state["parameters"], strict=True)
        refined = np.array([_refine(row[~np.isnan(row)], form, start) for row, form, start in rows])
        # An optimiser can end below its start; the grid's fit then stands.
        squares = [
            (smooth(adjust(state, panel), *fit.T)[0] ** 2).sum(axis=0)
            for fit in (refined, state["parameters"])
        ]
        better = (squares[0] < squares[1])[:, None]
        return {**state, "parameters": np.where(better, refined, state["parameters"])}

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        _, level, trend = smooth(adjust(state, panel), *state["parameters"].T)
        ahead = panel.steps_ahead(horizon)
        reach = np.cumsum(state["parameters"][:, 2:3] ** np.arange(1, ahead.max() + 1), axis=1)
        reach = np.take_along_axis(reach, ahead - 1, axis=1)
        return readjust(state, panel, level[:, None] + trend[:, None] * reach)

    def describe(self) -> Mapping[str, pd.DataFrame]:
        state = self.state_
        columns = {"series": self.history_.names, **adjustment_columns(state)}
        columns["form"] = [FORMS[int(form)] for form in state["form"]]
        columns |= dict(zip(("alpha", "beta", "phi"), state["parameters"].T, strict=False))
        return {"forms": pd.DataFrame(columns)}


def smooth(
    values: Array, alpha: Array, beta: Array, phi: Array, level: Array, trend: Array
) -> tuple[Array, Array, Array]:
    """The one-step errors (time first) and the last level and trend of ETS(A, Ad, N).

    Time is the last axis of `values`; the rest broadcasts. A NaN leaves the states as they are.
    """
    errors = []
    for value in np.moveaxis(values, -1, 0):
        known = ~np.isnan(value)
        moved = phi * trend
        error = np.where(known, value - level - moved, 0)
        level = level + known * moved + alpha * error
        trend = np.where(known, moved + beta * error, trend)
        errors.append(error)
    return np.array(errors), level, trend


def _screen(values: Array) -> Array:
    """For each series the best row of the grid, followed by its initial level and trend."""
    forms, (alpha, beta, phi) = _GRID[:, 0].astype(int), _GRID[:, 1:].T
    counts = (~np.isnan(values)).sum(axis=1)
    aligned = np.array([np.roll(row, -np.isnan(row).argmin()) for row in values])
    inside = ~np.isnan(aligned).T
    zero, one = np.zeros(len(_GRID)), np.ones(len(_GRID))
    errors, _, _ = smooth((aligned - aligned[:, :1])[:, None, :], alpha, beta, phi, zero, zero)
    # The errors are linear in the initial states, which least squares therefore gives exactly.
    silence = np.zeros(values.shape[1])
    effects = np.stack(
        [-smooth(silence, alpha, beta, phi, *start)[0] for start in ((one, zero), (zero, one))], -1
    )
    gram = np.tensordot(inside.T, effects[..., None] * effects[..., None, :], 1) + 1e-10 * np.eye(2)
    moments = np.matmul(errors.transpose(2, 1, 0), effects.transpose(1, 0, 2)).transpose(1, 0, 2)
    initial = np.linalg.solve(gram, moments[..., None])[..., 0]
    squares = np.einsum("tsg,tsg->sg", errors, errors) - (initial * moments).sum(axis=-1)
    best = _aicc(squares, counts[:, None], _PARAMETERS[forms]).argmin(axis=1)
    # Too few values to compare forms: repeat the last.
    best = np.where(counts > 4, best, len(_ALPHAS) - 1)
    level, trend = initial[np.arange(len(values)), best].T
    return np.column_stack([_GRID[best], level + aligned[:, 0], trend])


def _aicc(squares: Array, counts: NDArray[np.int64], parameters: NDArray[np.int64]) -> Array:
    spare = counts - parameters - 1
    penalty = np.where(spare > 0, 2 * parameters * counts / np.maximum(spare, 1), np.inf)
    return np.asarray(counts * np.log(np.maximum(squares, 1e-14)) + penalty)


def _refine(values: Array, form: int, start: Array) -> Array:
    """Maximum likelihood from the grid's alpha, beta, phi, level and trend."""
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    unit = np.diff(values).std() if len(values) >= 10 else 0.0
    if unit < 1e-9:
        return start
    shift, scale = np.array([0, 0, 0, values[0], 0]), np.array([1, 1, 1, unit, unit])
    free = np.array([True, form != _LEVEL, form == _DAMPED, True, form != _LEVEL])
    fitted = (start - shift) / scale
    with warnings.catch_warnings():
        # The caller keeps the result only if it fits better, converged or not.
        warnings.simplefilter("ignore")
        model = ETSModel(
            (values - values[0]) / unit,
            trend=None if form == _LEVEL else "add",
            damped_trend=bool(form == _DAMPED),
            bounds={"smoothing_trend": (0.0, 0.0)} if form == _DRIFT else None,
        )
        fitted[free] = model.fit(fitted[free], maxiter=30, disp=False, return_params=True)
    return np.asarray(fitted * scale + shift)
