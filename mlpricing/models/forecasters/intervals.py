"""95% intervals, calibrated on a model's own errors from rolling origins.

A series' root mean square error at step h is fitted as a·h^b. Its interval is that many of
Student's t, whose degrees of freedom allow for the overlap of the errors, widened at any step
where the whole panel's errors ran past it too often.
"""

import numpy as np
from scipy.special import stdtrit

from mlpricing.data.series.panel import Array, Panel
from mlpricing.models.forecasters.replay import Replay

COVERAGE = 0.95
_POWERS = np.linspace(0, 1.5, 31)
_POWER_SPREAD = 0.35
# Past forecasts had less history than this one. On simulated series errors fall as about this
# power of it where they are noise, and not at all where they build up step by step.
_LEARNING = 0.12
_UNSEEN = 0.25
# Degrees of freedom for each independent error at one step. The fit of a·h^b lends it the other
# steps' errors. This and the next two were chosen by the interval score on the benchmark's panels.
_FREEDOM = 2
# Earlier errors are an episode if they make the excess this many times that of the later half.
_EPISODE = 1.5
# Errors pass where they grow with a power below the first, and last where it is above the second.
_PASSING_POWERS = (0.25, 0.75)
# With no past error in any series, a random walk with steps of a quarter of the value.
_IGNORANCE = 0.25


def calibrate(panel: Panel, replay: Replay, horizon: int) -> Array:
    """Half-widths for each series and then the total, in the units that `bounds` expects."""
    actuals = replay.actuals(panel.values)
    forecasts = np.where(np.isnan(actuals), np.nan, replay.forecasts)
    forecasts = _with_total(panel, forecasts)
    errors = (_with_total(panel, actuals) - forecasts) / _units(panel, forecasts)
    stride = int(np.diff(replay.origins).min(initial=horizon))
    size, power, freedom = _error_growth(errors, stride)

    steps = np.arange(1, horizon + 1)
    spread = size[:, None] * steps ** power[:, None]
    quantile = stdtrit(freedom, (1 + COVERAGE) / 2)
    # Errors that build up come in few episodes, which seldom include the worst one in twenty.
    excess = _lasting_excess(errors[:-1], spread[:-1], float(np.median(power[:-1])))
    excess = excess * (1 + _UNSEEN * np.minimum(power, 1))[:, None]
    # A series that ended early is forecast from further back.
    ahead = np.vstack([panel.steps_ahead(horizon), steps])
    widths = size[:, None] * ahead ** power[:, None] * np.maximum(quantile, excess)
    if len(replay.origins):
        learning = _LEARNING * np.clip(1 - power, 0, 1)[:, None]
        widths *= (replay.origins.mean() / panel.length) ** learning
    if len(panel.names) == 1:
        widths[-1] = widths[0]
    return np.maximum.accumulate(widths, axis=1)


def bounds(panel: Panel, forecast: Array, widths: Array) -> tuple[Array, Array]:
    """The lower and upper bounds of `forecast`, whose last row is the total."""
    margin = widths * _units(panel, forecast[:, None, :])[:, 0, :]
    signed = (panel.values < 0).any(axis=1)
    floor = np.where(np.append(signed, signed.any()), -np.inf, 0)[:, None]
    return np.maximum(forecast - margin, floor), forecast + margin


def _with_total(panel: Panel, rows: Array) -> Array:
    """The rows, and then the total of those that have a value."""
    known = panel.total((~np.isnan(rows)).astype(float))
    total = np.where(known > 0, panel.total(np.nan_to_num(rows)), np.nan)
    if panel.weights is not None:
        total /= known
    return np.concatenate([rows, total[None]])


def _units(panel: Panel, forecasts: Array) -> Array:
    """What errors are measured in: the forecast for a positive series, else its mean size."""
    values = _with_total(panel, panel.values)
    positive = ~(values[:, None, :] <= 0).any(axis=2, keepdims=True)
    size = np.nanmean(np.abs(values), axis=1)[:, None, None]
    smallest = np.nanmin(values, axis=1)[:, None, None]
    return np.where(positive, np.maximum(forecasts, smallest / 2), np.where(size > 0, size, 1))


def _error_growth(errors: Array, stride: int) -> tuple[Array, Array, Array]:
    """Each series' a and b by likelihood, and the degrees of freedom at each step."""
    steps = np.arange(1, errors.shape[2] + 1)
    counts = (~np.isnan(errors)).sum(axis=1)
    # The latest errors come from models most like this one, and count thirty times the earliest.
    recency = np.geomspace(1 / 30, 1, errors.shape[1])
    squares = recency @ np.nan_to_num(errors**2) / np.maximum(recency @ ~np.isnan(errors), 1 / 30)
    # Errors from neighbouring origins share most of whatever has built up since the first step.
    shared = np.clip(1 - squares[:, :1] / np.maximum(squares, 1e-300), 0, 1)
    overlap = np.maximum(1, shared**2 * 0.75 * steps / stride + 1 / stride)
    independent = np.minimum(counts, 1 + (counts - 1) / overlap)

    weights = independent / steps
    mass = np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
    variances = (weights * squares) @ (steps[:, None] ** (-2 * _POWERS)) / mass
    misfit = mass / 2 * np.log(variances + 1e-300) + (weights @ np.log(steps))[:, None] * _POWERS
    best = (misfit + ((_POWERS - 0.5) / _POWER_SPREAD) ** 2 / 2).argmin(axis=1)
    size, power = np.sqrt(variances[np.arange(len(errors)), best]), _POWERS[best]

    # A series with next to no past errors borrows those of the others.
    # Where only every third month was counted, all errors lie at every third step.
    most = counts.max(axis=1)
    blind = most < 3
    seen = ~blind[:-1]
    borrowed = np.median(size[:-1][seen]) if seen.any() else _IGNORANCE * (most == 0)
    size = np.where(blind, np.maximum(size, borrowed), size)
    return size, power, np.maximum(_FREEDOM * independent, 3)


def _lasting_excess(errors: Array, spread: Array, power: float) -> Array:
    """Find the excess of all past errors, less that of an episode which has passed.

    Series that come back to their course after a shock are no wider for it years later. Where
    errors build up, the next break is as likely as the last, and every episode counts.
    """
    whole = _excess(errors, spread)
    recent = _excess(errors[:, errors.shape[1] // 2 :], spread)
    # The latest origins have no errors yet at the far steps.
    known = recent > 0
    if whole[known].sum() <= _EPISODE * recent[known].sum():
        return whole
    lasting = np.interp(power, _PASSING_POWERS, (0, 1))
    return np.asarray(lasting * whole + (1 - lasting) * recent)


def _excess(errors: Array, spread: Array) -> Array:
    """At each step, the multiple of the spread that held 95% of all series' past errors."""
    ratios = np.abs(errors) / np.where(spread > 1e-12, spread, np.nan)[:, None, :]
    columns = [column[~np.isnan(column)] for column in ratios.reshape(-1, spread.shape[1]).T]
    return np.array([np.quantile(column, COVERAGE) if len(column) else 0 for column in columns])
