"""ARIMA of the seasonally adjusted series, its orders chosen automatically."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import solve_toeplitz
from scipy.optimize import leastsq
from scipy.signal import lfilter

from mlpricing.data.series.panel import Array, Panel
from mlpricing.models.forecasters.adjustment import (
    adjust,
    adjustment_columns,
    learn_adjustment,
    readjust,
)
from mlpricing.models.forecasters.base import Forecaster, State

_MOST = 3
# Partial autocorrelations stay within this, so every fit is stationary and invertible.
_EDGE = 0.99
_KPSS_AT_5_PERCENT = 0.463


@dataclass(frozen=True)
class _Arma:
    """`free` holds the AR and MA partial autocorrelations, unbounded, then the mean if any."""

    p: int
    q: int
    has_mean: bool
    free: Array
    aicc: float = np.inf

    def coefficients(self, free: Array) -> tuple[Array, Array, float]:
        ar, ma = _polynomial(free[: self.p]), _polynomial(free[self.p : self.p + self.q])
        return ar, ma, free[-1] if self.has_mean else 0.0


class Arima(Forecaster):
    """An ARIMA forecaster, with orders for each series.

    The season is taken out first. KPSS tests choose d, and a stepwise search by AICc chooses p, q
    and the constant, on conditional least squares. The chosen orders are then fitted by
    statsmodels' exact likelihood. `describe` lists them.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import Arima
    >>> months = pd.period_range("2022-01", periods=24, freq="M")
    >>> table = pd.DataFrame({"month": months, "members": range(1000, 1240, 10)})
    >>> model = Arima().fit(table, horizon=2)
    >>> model.forecast().query("series == 'members'")[["time", "forecast"]].round()
          time  forecast
    0  2024-01    1240.0
    1  2024-02    1250.0
    """

    per_series = True

    def sketch(self, panel: Panel, horizon: int) -> State:
        return _learn(panel, exact=False)

    def learn(self, panel: Panel, horizon: int) -> State:
        return _learn(panel, exact=True)

    def project(self, state: State, panel: Panel, horizon: int) -> Array:
        fits = zip(state["orders"][:, 1], state["ar"], state["ma"], state["mean"], strict=True)
        furthest = panel.steps_ahead(horizon)[:, -1]
        future = [
            _forecast(row[~np.isnan(row)], *fit, steps)[-horizon:]
            for row, fit, steps in zip(adjust(state, panel), fits, furthest, strict=True)
        ]
        return readjust(state, panel, np.array(future))

    def describe(self) -> Mapping[str, pd.DataFrame]:
        columns = {"series": self.history_.names, **adjustment_columns(self.state_)}
        columns |= dict(zip("pdq", self.state_["orders"].T, strict=True))
        columns["constant"] = ["yes" if mean else "no" for mean in self.state_["mean"]]
        return {"orders": pd.DataFrame(columns)}


def _learn(panel: Panel, exact: bool) -> State:
    state, count = learn_adjustment(panel), len(panel.names)
    orders, means = np.zeros((count, 3), dtype=np.int64), np.zeros(count)
    ar, ma = np.zeros((2, count, _MOST + 1))
    for row, values in enumerate(adjust(state, panel)):
        values = values[~np.isnan(values)]
        d = _differences(values)
        changes = np.diff(values, d)
        unit = changes.std() if len(changes) >= 5 else 0.0
        if unit > 1e-9:
            arma = _search(changes / unit, d)
            arma = _maximise_likelihood(arma, changes / unit) if exact else arma
        else:
            unit = 1.0
            arma = _Arma(0, 0, True, np.array([changes.mean() if len(changes) >= 5 else 0.0]))
        ar[row, : arma.p + 1], ma[row, : arma.q + 1], mean = arma.coefficients(arma.free)
        orders[row], means[row] = (arma.p, d, arma.q), mean * unit
    return {**state, "orders": orders, "ar": ar, "ma": ma, "mean": means}


def _differences(values: Array) -> int:
    from statsmodels.tsa.stattools import kpss

    if len(values) < 10:
        return 1
    for d in (0, 1):
        changes = np.diff(values, d)
        if changes.std() < 1e-9:
            return d
        with warnings.catch_warnings():
            # It warns where its table of p-values ends, and only the statistic is used.
            warnings.simplefilter("ignore")
            if kpss(changes, nlags=int(3 * np.sqrt(len(changes)) / 13))[0] < _KPSS_AT_5_PERCENT:
                return d
    return 2


def _search(changes: Array, d: int) -> _Arma:
    tried: dict[tuple[int, int, bool], _Arma] = {}
    waiting = [(p, q, d < 2) for p, q in ((0, 0), (1, 0), (0, 1), (1, 1))]
    while True:
        tried |= {form: _least_squares(changes, *form) for form in waiting}
        best = min(tried.values(), key=lambda arma: arma.aicc)
        p, q, has_mean = best.p, best.q, best.has_mean
        near = [(p + 1, q, has_mean), (p, q + 1, has_mean), (p, q, d == 0)]
        waiting = [form for form in near if form not in tried and max(form) <= _MOST]
        if not waiting:
            return best


def _least_squares(changes: Array, p: int, q: int, has_mean: bool) -> _Arma:
    arma = _Arma(p, q, has_mean, np.array([0.1] * p + [0.2] * q + [changes.mean()] * has_mean))
    count, parameters = len(changes), len(arma.free) + 1
    if count - parameters < 2:
        return arma

    def residuals(free: Array) -> Array:
        ar, ma, mean = arma.coefficients(free)
        return np.asarray(lfilter(ar, ma, changes - mean))

    free = arma.free
    if p + q:
        free = leastsq(residuals, free, full_output=True, ftol=1e-4, maxfev=15 * parameters)[0]
    fit = count * np.log((residuals(free) ** 2).sum() + 1e-12)
    return replace(arma, free=free, aicc=fit + 2 * parameters * count / (count - parameters - 1))


def _maximise_likelihood(arma: _Arma, changes: Array) -> _Arma:
    from statsmodels.tsa.innovations.arma_innovations import arma_innovations

    def residuals(free: Array) -> Array:
        # Scaled so that their least squares maximise the likelihood, the variance profiled out.
        ar, ma, mean = arma.coefficients(free)
        errors, variances = arma_innovations(changes - mean, -ar[1:], ma[1:])
        return np.asarray(errors / np.sqrt(variances) * np.exp(np.log(variances).mean() / 2))

    if not arma.p + arma.q:
        return arma
    try:
        free = leastsq(residuals, arma.free, full_output=True, ftol=1e-6, maxfev=100)[0]
    except ValueError:
        # statsmodels refuses a root that rounding puts on the unit circle.
        return arma
    return replace(arma, free=free)


def _polynomial(free: Array) -> Array:
    """1, -a1, -a2, ... with these partial autocorrelations (the Durbin-Levinson recursion)."""
    terms: list[float] = []
    for partial in (_EDGE * np.tanh(free)).tolist():
        terms = [a + partial * -b for a, b in zip(terms, terms[::-1], strict=True)] + [-partial]
    return np.array([1.0, *terms])


def _forecast(values: Array, d: int, ar: Array, ma: Array, mean: float, horizon: int) -> Array:
    """The exact linear prediction from a finite history."""
    from statsmodels.tsa.arima_process import arma_acovf

    changes = np.diff(values, d) - mean
    future, count = np.full(horizon, mean), len(changes)
    if count and (ar[1:].any() or ma[1:].any()):
        # Beyond the orders, autocovariances follow the AR recursion, which a filter runs quickly.
        first = arma_acovf(np.trim_zeros(ar, "b"), np.trim_zeros(ma, "b"), nobs=_MOST + 1)
        pulse = np.zeros(count + horizon + _MOST)
        pulse[: _MOST + 1] = np.convolve(ar, first)[: _MOST + 1]
        covariances = lfilter([1.0], ar, pulse)
        weights = solve_toeplitz(covariances[:count], changes)
        future += np.convolve(covariances[1 : count + horizon], weights, mode="valid")
    for order in range(d - 1, -1, -1):
        future = np.diff(values, order)[-1] + np.cumsum(future)
    return future
