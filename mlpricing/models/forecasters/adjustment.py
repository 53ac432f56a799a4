"""The scale and the season of each series, taken out before a model sees it and put back after.

The season is a regression of the series' changes on all the harmonics of its cycle, so a year of
52.18 weeks, gaps and trends need no special case.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtrc, logsumexp

from mlpricing.data.series.days_off import times_off
from mlpricing.data.series.panel import Array, Panel, closing_zeros, fill_gaps
from mlpricing.models.forecasters.base import State

# In cycles. Seasons change slowly, so older ones count for less.
_HALF_LIFE = 4.0
_SIGNIFICANCE = 0.02
_CLOSED_AFTER = 3
_STRETCH = 8
# No forecast on the log scale may lie further than this factor from the values seen.
_FURTHEST = np.log(20.0)


def learn_adjustment(panel: Panel) -> dict[str, Array]:
    """Choose logs or levels for each series, by likelihood, and estimate its season there."""
    # Bridging the days off keeps the change from a Friday to a Monday in the season.
    off = times_off(panel, np.arange(panel.length))
    values = np.where(off, fill_gaps(panel.values), panel.values)
    size = np.nanmean(np.abs(values), axis=1)
    size = np.where(size > 0, size, 1.0)
    lowest = np.nanmin(values, axis=1) / size
    levels = values / size[:, None]
    logs = np.log(np.where(levels <= 0, 1.0, levels))
    level_season, level_noise = _season(levels, panel)
    log_season, log_noise = _season(logs, panel)
    log_noise = log_noise * np.exp(np.nanmean(logs, axis=1))
    gain = panel.observed.sum(axis=1) * np.log((log_noise + 1e-12) / (level_noise + 1e-12))
    # Growth compounds unless the data say otherwise; a handful of values cannot tell.
    logged = (lowest > 0) & (gain < 1) & (panel.observed.sum(axis=1) >= 6)
    season = np.where(logged[:, None], log_season, level_season)
    state = {"size": size, "lowest": lowest, "logged": logged.astype(float), "season": season}
    adjusted = np.where(panel.observed, adjust(state, panel), np.nan)
    return state | {"lift": np.where(logged, _smear(adjusted), 0)}


def passing_share(adjusted: Array) -> Array:
    """How much of each series' steps is noise that passes: 1 about a line, 0 in a random walk."""
    changes = _centred(np.diff(adjusted, axis=1))
    products, squares = changes[:, 1:] * changes[:, :-1], changes**2
    return np.clip(-2.5 * products.sum(axis=1) / np.maximum(squares.sum(axis=1), 1e-300), 0, 1)


def adjust(state: State, panel: Panel) -> Array:
    """The series without size and season. Gaps are filled; steps outside its span stay NaN."""
    adjusted = fill_gaps(_scaled(state, panel) - state["season"] @ _waves(panel, 0, panel.length).T)
    steps = np.arange(panel.length)
    adjusted[(steps < panel.starts[:, None]) | (steps >= panel.ends[:, None])] = np.nan
    return adjusted


def readjust(state: State, panel: Panel, future: Array) -> Array:
    """Forecasts of the adjusted series in the units of the data, lifted to aim at the mean."""
    waves = _waves(panel, panel.length, panel.length + future.shape[1])
    scaled = future + state["season"] @ waves.T + np.reshape(state.get("lift", 0.0), (-1, 1))
    highest = np.nanmax(_scaled(state, panel), axis=1, keepdims=True) + _FURTHEST
    logged = state["logged"][:, None] > 0
    grown = np.exp(np.where(logged, np.minimum(scaled, highest), 0))
    # A series that has closed must not be given its old season back.
    size = np.where(closing_zeros(panel.values) >= _CLOSED_AFTER, 0, state["size"])
    return np.asarray(np.where(logged, grown, scaled) * size[:, None])


def adjustment_columns(state: State) -> dict[str, list[str]]:
    return {
        "scale": ["log" if logged else "level" for logged in state["logged"]],
        "seasonal": ["yes" if season.any() else "no" for season in state["season"]],
    }


def _centred(changes: Array) -> Array:
    """Each row less its mean, with zeros in its gaps."""
    counts = np.maximum((~np.isnan(changes)).sum(axis=1, keepdims=True), 1)
    return np.nan_to_num(changes - np.nansum(changes, axis=1, keepdims=True) / counts)


def _smear(logs: Array) -> Array:
    """The log of a series' mean over its geometric mean, in short stretches without their trend."""
    if logs.shape[1] <= _STRETCH:
        return np.zeros(len(logs))
    level = np.cumsum(_centred(np.diff(logs, axis=1, prepend=logs[:, :1])), axis=1)
    stretches = sliding_window_view(level, _STRETCH, axis=1)
    gaps = logsumexp(stretches, axis=2) - np.log(_STRETCH) - stretches.mean(axis=2)
    gaps[np.isnan(sliding_window_view(logs, _STRETCH, axis=1)).any(axis=2)] = np.nan
    gaps[np.isnan(gaps).all(axis=1)] = 0
    # One faulty value must not lift every forecast.
    usual = np.minimum(np.nanmean(gaps, axis=1), 2 * np.nanmedian(gaps, axis=1))
    return np.asarray(usual * passing_share(logs) * _STRETCH / (_STRETCH - 1))


def _scaled(state: State, panel: Panel) -> Array:
    scaled = panel.values / state["size"][:, None]
    logged = state["logged"] > 0
    # A first zero may come after the scale was chosen.
    floor = state["lowest"][logged, None] / 2
    scaled[logged] = np.log(np.where(scaled[logged] <= 0, floor, scaled[logged]))
    return np.asarray(scaled)


def _frequencies(panel: Panel) -> Array:
    return 2 * np.pi * np.arange(1, panel.timeline.season // 2 + 1) / panel.timeline.period


def _waves(panel: Panel, start: int, stop: int) -> Array:
    """A column for the cosine of each harmonic, then one for each sine."""
    angles = np.arange(start, stop)[:, None] * _frequencies(panel)
    return np.hstack([np.cos(angles), np.sin(angles)])


def _season(scaled: Array, panel: Panel) -> tuple[Array, Array]:
    """Each series' coefficients of `_waves`, and the mean absolute change that they leave."""
    changes, season = np.diff(scaled, axis=1), panel.timeline.season
    known = ~np.isnan(changes)
    changes, counts = np.nan_to_num(changes), np.maximum(known.sum(axis=1), 1)
    waves = np.diff(_waves(panel, 0, panel.length), axis=0)
    coefficients = np.zeros((len(scaled), waves.shape[1]))
    enough = (counts >= 1.6 * season + 2) & (season > 1)
    if enough.any():
        coefficients[enough] = _harmonics(changes[enough], known[enough], waves, panel)
    left = (changes - coefficients @ waves.T) * known
    left -= known * (left.sum(axis=1) / counts)[:, None]
    return coefficients, np.abs(left).sum(axis=1) / counts


def _harmonics(changes: Array, known: Array, waves: Array, panel: Panel) -> Array:
    """Robust least squares, then each harmonic shrunk by the noise at its own frequency."""
    season, counts = panel.timeline.season, known.sum(axis=1)
    design = np.hstack([waves, np.ones((len(waves), 1))])
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    ridge = 1e-9 * np.eye(design.shape[1])
    recency = known * 0.5 ** (np.arange(len(design))[::-1] / (_HALF_LIFE * max(season, 4)))
    recency = np.maximum(recency, 0.01 * known)
    spare = np.maximum(counts - season, 1)
    weights = recency
    for attempt in range(4):
        gram = (weights @ products).reshape(len(changes), *ridge.shape) + ridge
        fitted = np.linalg.solve(gram, ((weights * changes) @ design)[:, :, None])[:, :, 0]
        residuals = (changes - fitted @ design.T) * known
        if attempt == 0:
            usual = np.nanmedian(np.where(known, np.abs(residuals), np.nan), axis=1)
            # With under three cycles, nothing tells a jump from a season.
            limit = np.where(counts >= 3 * season - 1, 4 * usual + 1e-9, np.inf)[:, None]
            limit = np.where(usual[:, None] > 1e-9, limit, np.inf)
        weights = recency / np.maximum(np.abs(residuals) / limit, 1) ** 2
    residuals = np.clip(residuals, -limit, limit)

    lags = np.arange(1, season + 1)
    covariances = np.stack([(residuals[:, lag:] * residuals[:, :-lag]).sum(1) for lag in lags], 1)
    taper = np.clip(1 - lags / np.clip(counts / 6, 2, season + 1)[:, None], 0, None)
    spectrum = (residuals**2).sum(axis=1, keepdims=True) + 2 * (covariances * taper) @ np.cos(
        lags[:, None] * _frequencies(panel)
    )
    effective = recency.sum(axis=1) ** 2 / (recency**2).sum(axis=1)
    noise = np.maximum(spectrum, 0) / (spare * effective)[:, None]
    # A harmonic that alternates in sign has a cosine only: one degree of freedom, not two.
    strength = (waves**2).mean(axis=0)
    freedom = (strength > 1e-9).reshape(2, -1).sum(axis=0)
    power = (fitted[:, :-1] ** 2 * strength).reshape(len(changes), 2, -1).sum(axis=1)
    ratio = power / (freedom * noise + 1e-24)
    seasonal = fdtrc(season - 1, spare, ratio @ freedom / freedom.sum()) < _SIGNIFICANCE
    kept = np.clip(1 - np.where(seasonal, 1, 6)[:, None] / np.maximum(ratio, 1e-9), 0, 1)
    return np.asarray(fitted[:, :-1] * np.tile(kept, 2) * (strength > 1e-9))
