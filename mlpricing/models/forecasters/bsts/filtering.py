"""The moving parts of the model, a level and autocorrelated noise, and their Kalman filter.

    value[t]  = regression[t] + level[t] + wave[t] + independent noise
    level[t]  = level[t - 1] + a step
    wave[t]   = persistence * wave[t - 1] + a step

Every variance is a multiple of the noise variance (wave plus independent noise), which is
integrated out later. That leaves three parameters, few enough for a grid. The filter's gains depend
on them and on the gaps, but not on the values, so statsmodels works them out once for all series.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

LEVEL_STEPS = tuple(np.geomspace(0.01, 5.6, 12))
PERSISTENCES = (0.25, 0.45, 0.6, 0.75, 0.85, 0.93)
WAVE_SHARES = (0.4, 0.7, 1.0)

# Gains for a longer run start with those of a shorter one, so rounding the length up lets the
# held-out fit reuse the work of the full one.
_LENGTH_BLOCK = 384


@dataclass(frozen=True)
class ParameterLattice:
    """The values that the three parameters may take."""

    moving_level: bool
    autocorrelated: bool

    @cached_property
    def points(self) -> Floats:
        """Columns: the level step's standard deviation, the persistence, the wave's share."""
        steps = LEVEL_STEPS if self.moving_level else (0.0,)
        noises = [(0.0, 0.0)]
        if self.autocorrelated:
            noises += product(PERSISTENCES, WAVE_SHARES)
        return np.array([(step, *noise) for step in steps for noise in noises])

    @cached_property
    def log_prior(self) -> Floats:
        """A level that moves four times as fast is half as likely. All noises are alike."""
        return -0.5 * np.log(self.points[:, 0].clip(LEVEL_STEPS[0]))


@dataclass(frozen=True)
class Filtered:
    """What the steps before `origin` say, for each grid point (the first axis of each array)."""

    origin: int
    observed: int
    products: Floats  # cross-products of the columns' standardised one-step errors
    log_variance: Floats  # the sum of the logs of the one-step variances
    state: Floats  # the level and the wave that each column predicts at `origin`
    state_covariance: Floats


def filter_columns(
    grid: ParameterLattice, columns: Floats, origins: Sequence[int]
) -> Iterator[Filtered]:
    """Filter the regressors and the values (the last column, NaN in gaps) up to each origin.

    The filter is linear, so filtering each regressor as if it were the series turns the model into
    an ordinary regression with independent errors (de Jong's augmented filter).
    """
    missing = np.isnan(columns[:, -1])
    length = -(-len(columns) // _LENGTH_BLOCK) * _LENGTH_BLOCK
    gains, variances, covariances = _gains(grid, length, tuple(np.flatnonzero(missing).tolist()))
    # The grid is the last axis in this loop, where NumPy is quickest on a long one.
    persistence = grid.points[:, 1].copy()
    level, wave = np.zeros((2, columns.shape[1], len(persistence)))
    products = np.zeros((len(persistence), columns.shape[1], columns.shape[1]))
    log_variances, start = np.log(variances), 0
    for origin in origins:
        errors = np.zeros((origin - start, *level.shape))
        for step, error in enumerate(errors, start):
            if not missing[step]:
                error += columns[step, :, None] - level - wave
            level += gains[step, 0] * error
            wave = persistence * wave + gains[step, 1] * error
        errors /= np.sqrt(variances[start:origin, None])
        by_point = np.ascontiguousarray(errors.transpose(2, 0, 1))
        products = products + by_point.transpose(0, 2, 1).copy() @ by_point
        seen = ~missing[:origin]
        yield Filtered(
            origin=origin,
            observed=int(seen.sum()),
            products=products,
            log_variance=seen @ log_variances[:origin],
            state=np.stack([level.T, wave.T], axis=1),
            state_covariance=covariances[:, origin],
        )
        start = origin


@lru_cache(maxsize=4)
def _gains(
    grid: ParameterLattice, length: int, gaps: tuple[int, ...]
) -> tuple[Floats, Floats, Floats]:
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    blank = np.zeros((length, 1))
    blank[list(gaps)] = np.nan
    # With a tolerance the filter would freeze its gains early, and ignore later gaps.
    model = KalmanFilter(k_endog=1, k_states=2, tolerance=0)
    model.bind(blank)
    model["design"] = np.ones((1, 2))
    model["selection"] = np.eye(2)
    gains, variances, covariances = [], [], []
    for step, persistence, share in grid.points:
        model["transition"] = np.diag([1.0, persistence])
        model["state_cov"] = np.diag([step**2, share * (1 - persistence**2)])
        model["obs_cov"] = np.array([[1 - share]])
        # The level starts at zero: the regression's intercept carries its unknown first value.
        model.initialize_known(np.zeros(2), np.diag([step**2, share]))
        result = model.filter()
        gains.append(result.kalman_gain[:, 0].T)
        variances.append(result.forecasts_error_cov[0, 0])
        covariances.append(result.predicted_state_cov.transpose(2, 0, 1))
    return np.stack(gains, axis=2), np.stack(variances, axis=1), np.stack(covariances)
