"""What the network sees at an origin, and the examples that it learns from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mlpricing.data.series.panel import Array, Panel

_SPANS = (3, 6, 12, 24)
# In usual steps. A larger step is a jump, which says nothing about growth.
_JUMP = 4.0
# An untrained network continues this share of a series' mean growth.
_PRIOR_DRIFT = 0.25
_MOST_EXAMPLES = 50_000


@dataclass(frozen=True)
class Windows:
    """By series and origin: the inputs, the usual step that is their unit, and the prior growth."""

    inputs: Array
    unit: Array
    drift: Array


@dataclass(frozen=True)
class Examples:
    """`chances` weighs each example; `worth` is how many of unrelated series they amount to."""

    inputs: Array
    targets: Array
    chances: Array
    worth: float


def windows_at(adjusted: Array, origins: NDArray[np.int64], lags: int) -> Windows:
    """Every input changes sign with the series' growth, so a fall is learnt from a rise."""
    growth = np.diff(adjusted, axis=1, prepend=np.nan)
    nothing = np.zeros((len(adjusted), 1))
    counts = np.hstack([nothing, ~np.isnan(growth)]).cumsum(axis=1)
    growth = np.nan_to_num(growth)

    def trailing(values: Array, span: int, at: NDArray[np.int64] = origins) -> Array:
        sums, since = np.hstack([nothing, values]).cumsum(axis=1), np.maximum(at + 1 - span, 0)
        count = np.maximum(counts[:, at + 1] - counts[:, since], 1)
        return np.asarray((sums[:, at + 1] - sums[:, since]) / count)

    # The square of the mean root resists a jump, yet is positive where most steps are zero.
    units = 1.2 * trailing(np.sqrt(np.abs(growth)), 24, np.arange(growth.shape[1])) ** 2
    growth = np.clip(growth, -_JUMP * units, _JUMP * units)
    path, unit = growth.cumsum(axis=1), np.maximum(units[:, origins], 1e-12)
    drift = np.clip(trailing(growth, growth.shape[1]) / unit, -2, 2)

    recent = np.pad(growth, ((0, 0), (lags, 0)))[:, origins[:, None] + lags - np.arange(lags)]
    # The distance from a moving mean tells noise, which will pass, from a trend, which will not.
    gaps = [(path[:, origins] - trailing(path, span)) / unit / (span / 3) ** 0.7 for span in _SPANS]
    summary = np.stack([*gaps, drift], axis=2)
    # The same summary means something else in a rough series than in a smooth or a calm one.
    bends = np.abs(np.diff(growth, axis=1, prepend=0))
    roughness = trailing(bends, 36) / np.maximum(trailing(np.abs(growth), 36), 1e-12) - 1
    pace = np.clip(np.log(unit / 0.01), -3, 3) / 2
    parts = [recent / unit[..., None] / 2, summary]
    parts += [summary * context[..., None] for context in (roughness, pace)]
    return Windows(np.clip(np.concatenate(parts, axis=2), -5, 5), unit, _PRIOR_DRIFT * drift)


def examples(adjusted: Array, panel: Panel, horizon: int, lags: int) -> Examples:
    """Each past origin's inputs, and the changes that followed: NaN where not yet known."""
    stride = -(-adjusted.size // _MOST_EXAMPLES)
    origins, ahead = np.arange(panel.length - 2, 1, -stride), np.arange(1, horizon + 1)
    windows = windows_at(adjusted, origins, lags)
    outcomes = np.where(panel.observed, adjusted, np.nan)
    outcomes = np.pad(outcomes, ((0, 0), (0, horizon)), constant_values=np.nan)
    changes = outcomes[:, origins[:, None] + ahead] - outcomes[:, origins, None]
    usable = ~np.isnan(changes).all(axis=2) & (windows.unit > 1e-9)
    usable &= origins >= panel.starts[:, None] + 2
    unit = windows.unit[usable]
    targets = changes[usable] / unit[:, None] - windows.drift[usable][:, None] * ahead

    # Drawing in proportion to the unit makes the loss a percentage error again.
    chances = np.minimum(unit, np.quantile(unit, 0.9)) if len(unit) else unit
    recency = 0.5 ** ((panel.length - origins) / (2 * max(panel.timeline.season, 12)))
    chances = chances * np.broadcast_to(recency + 1e-6, usable.shape)[usable]
    worth = max(len(unit) * stride, 1) / _redundancy(adjusted, horizon)
    return Examples(windows.inputs[usable], targets, chances, worth)


def _redundancy(adjusted: Array, horizon: int) -> float:
    """1 + (n - 1) times the mean correlation of n series' moves: how many tell the same story."""
    lag = min(horizon, adjusted.shape[1] // 3 + 1)
    moves = adjusted[:, lag:] - adjusted[:, :-lag]
    counts = np.maximum((~np.isnan(moves)).sum(axis=1, keepdims=True), 1)
    moves = np.nan_to_num(moves - np.nansum(moves, axis=1, keepdims=True) / counts)
    moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-9)
    return max(1.0, float((moves.sum(axis=0) ** 2).sum()) / len(moves))
