"""Rolling origins inside a training window: the evidence for tuning, weights and intervals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mlpricing.data.series.panel import Array, Panel

# Tuning and weights judge the origins in so many periods, whatever the number of refits.
PERIODS = 3
MOST_ORIGINS = 48


@dataclass(frozen=True, eq=False)
class Replay:
    """`forecasts[i, o, h]` is series i at step `origins[o] + h`, seen from before `origins[o]`."""

    origins: NDArray[np.int64]
    forecasts: Array

    def actuals(self, values: Array) -> Array:
        """The outcome of each forecast: NaN if not yet known, or if the origin lay in a gap."""
        horizon = self.forecasts.shape[2]
        padded = np.pad(values, ((0, 0), (0, horizon)), constant_values=np.nan)
        actuals = padded[:, self.origins[:, None] + np.arange(horizon)]
        actuals[np.isnan(values[:, self.origins - 1])] = np.nan
        return np.where(np.isnan(self.forecasts), np.nan, actuals)

    def losses(self, values: Array) -> Array:
        """Each absolute error as a share of its series' mean size, so that zeros can be scored."""
        sizes = np.nanmean(np.abs(values), axis=1)[:, None, None]
        actuals = self.actuals(values)
        return np.asarray(np.abs(self.forecasts - actuals) / np.where(sizes > 0, sizes, 1))


def replay_blocks(panel: Panel, horizon: int, refits: int) -> list[list[int]]:
    """The origins, in blocks that each share one fit made at the block's first origin."""
    length, season = panel.length, panel.timeline.season
    reach = max(4 * horizon, 4 * season, MOST_ORIGINS)
    first = max(length - reach, length // 3, min(3, length - 1), 1)
    # A model that has not seen two cycles knows no season, and its errors say little about one
    # that has.
    if length >= 2.25 * season + 1:
        first = max(first, 2 * season + 1 if season > 12 else 2 * season)
    stride = -(-(length - first) // MOST_ORIGINS) or 1
    origins = np.arange(first, length, stride)
    return [block.tolist() for block in np.array_split(origins, refits) if len(block)]
