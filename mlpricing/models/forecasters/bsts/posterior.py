"""The posterior of the parameters, independent draws from it, and the paths that they predict.

Given a grid point and the scales of the coefficients' priors, the model is a conjugate normal
regression. So each point's probability is exact, and the draws need no Markov chain.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from mlpricing.models.forecasters.bsts.filtering import (
    LEVEL_STEPS,
    Filtered,
    Floats,
    ParameterLattice,
)

Indices = NDArray[np.intp]

# Prior standard deviations, as multiples of the noise's. The data chooses among them, so a series
# without seasons or drift does not pay for estimating them.
SEASON_SCALES = (0.25, 0.6, 1.5, 4.0, 10.0, 30.0, 100.0, 400.0)
# A year's drift, with its probability. Where steep drift is as likely as slight, the model mistakes
# a wander of the level for a trend, and extends it.
DRIFT_SCALES = {0.5: 0.9, 5.0: 0.09, 50.0: 0.01}

# A quick look at the grid takes every eleventh point, which varies all three parameters.
SAMPLED = 11
_NEGLIGIBLE = 8.0  # in log probability

# Keeps the noise variance above zero for a series that the model fits exactly.
_LEAST_SQUARES = 1e-14
# A series with fewer values than this is made up to it with errors of 10%.
_FEWEST_VALUES, _UNSEEN_VARIANCE = 4, 0.1**2


@dataclass(frozen=True)
class Priors:
    """The coefficients' possible prior precisions, one a row, and the log probability of each."""

    precisions: Floats
    log_prior: Floats


@dataclass(frozen=True)
class Regressors:
    """Regressors, one row a step, with the prior standard deviation of each coefficient."""

    columns: Floats
    spread: Floats
    seasonal: NDArray[np.bool_]
    drifting: NDArray[np.bool_]

    def priors(self) -> Priors:
        seasons = SEASON_SCALES if self.seasonal.any() else (1.0,)
        drifts = DRIFT_SCALES if self.drifting.any() else {1.0: 1.0}
        pairs = list(product(seasons, drifts))
        scales = np.array([np.select([self.seasonal, self.drifting], pair, 1.0) for pair in pairs])
        return Priors((scales * self.spread) ** -2.0, np.log([drifts[drift] for _, drift in pairs]))


@dataclass(frozen=True)
class Conditional:
    """The conjugate posterior for each of several pairs of a grid point and a prior."""

    root: Floats  # the lower Cholesky factor of the coefficients' precision
    rotated: Floats  # root' times the coefficients' mean
    squares: Floats
    log_evidence: Floats


@dataclass(frozen=True)
class Draws:
    """Posterior draws, one a row."""

    coefficients: Floats
    state: Floats  # the level and the wave at the first step to predict
    noise: Floats  # standard deviation
    point: Floats  # a row of `ParameterLattice.points`


@dataclass(frozen=True)
class SamplerCheck:
    """Whether the grid is fine and wide enough for this series."""

    effective_points: float  # 1 / sum of squared probabilities; NaN where no grid is needed
    edge_probability: float  # of the fastest level on the grid


def condition(filtered: Filtered, points: Indices | slice, precision: Floats) -> Conditional:
    """Integrate the coefficients and the noise variance out (the latter under Jeffreys' prior)."""
    products = filtered.products[points].copy()
    diagonal = np.arange(products.shape[1] - 1)
    products[:, diagonal, diagonal] += precision
    unseen = max(_FEWEST_VALUES - filtered.observed, 0) * _UNSEEN_VARIANCE
    # The factor just above 1 keeps rounding from making the matrix singular.
    products[:, -1, -1] = products[:, -1, -1] * (1 + 1e-11) + _LEAST_SQUARES + unseen
    factor = np.asarray(np.linalg.cholesky(products), dtype=np.float64)
    squares = factor[:, -1, -1] ** 2
    log_evidence = (
        0.5 * np.log(precision).sum(axis=-1)
        - np.log(factor[:, diagonal, diagonal]).sum(axis=1)
        - 0.5 * filtered.log_variance[points]
        - 0.5 * _freedom(filtered) * np.log(squares)
    )
    return Conditional(factor[:, :-1, :-1], factor[:, -1, :-1], squares, log_evidence)


def probabilities(log_evidence: Floats) -> Floats:
    weights = np.exp(log_evidence - log_evidence.max())
    return np.asarray(weights / weights.sum())


def representatives(weights: Floats, count: int) -> Indices:
    """`count` indices, each as often as its weight asks (systematic sampling)."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)


def draw_posterior(
    grid: ParameterLattice,
    filtered: Filtered,
    priors: Priors,
    count: int,
    random: np.random.Generator,
) -> tuple[Draws, SamplerCheck]:
    """Draw every parameter and the last state. The second half mirrors the first about the mean."""
    weights = probabilities(_log_evidence(filtered, priors) + grid.log_prior)
    pairs = count // 2
    chosen, draw = np.unique(representatives(weights.ravel(), pairs), return_inverse=True)
    scales, points = np.unravel_index(chosen, weights.shape)
    given = condition(filtered, points, priors.precisions[scales])
    draw = np.tile(draw, 2)

    chi_squared = np.tile(random.chisquare(_freedom(filtered), pairs), 2)
    noise = np.sqrt(given.squares[draw] / chi_squared)
    shifts = noise[:, None] * _mirrored(random, pairs, given.rotated.shape[1])
    inverse = np.linalg.inv(given.root)[draw]
    coefficients = np.einsum("dji,dj->di", inverse, given.rotated[draw] + shifts)

    states = filtered.state[points][draw]
    variances, axes = np.linalg.eigh(filtered.state_covariance[points])
    roots = (axes * np.sqrt(variances.clip(0))[:, None])[draw]
    state = (
        states[:, :, -1]
        - np.einsum("dsi,di->ds", states[:, :, :-1], coefficients)
        + noise[:, None] * np.einsum("dsi,di->ds", roots, _mirrored(random, pairs, 2))
    )
    by_point = weights.sum(axis=0)
    check = SamplerCheck(
        effective_points=float(1 / (weights**2).sum()) if len(by_point) > 1 else np.nan,
        edge_probability=float(by_point[grid.points[:, 0] == LEVEL_STEPS[-1]].sum()),
    )
    return Draws(coefficients, state, noise, grid.points[points][draw]), check


def simulate(draws: Draws, regressors: Floats, random: np.random.Generator) -> Floats:
    """One path for each draw (rows). A longer horizon leaves the earlier steps as they were."""
    level_step, persistence, share = draws.point.T
    spreads = draws.noise * np.array(
        [np.sqrt(1 - share), level_step, np.sqrt(share * (1 - persistence**2))]
    )
    level, wave = draws.state.T
    paths = regressors @ draws.coefficients.T
    for path in paths:
        shocks = spreads * _mirrored(random, len(level) // 2, 3).T
        path += level + wave + shocks[0]
        level = level + shocks[1]
        wave = persistence * wave + shocks[2]
    return np.asarray(paths.T)


def predict_sums(
    grid_points: Floats,
    filtered: Filtered,
    points: Indices,
    precision: Floats,
    regressors: Floats,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """The predictive mean and variance of weighted sums of the next steps, without simulation.

    `weights` has a row for each sum and a column for each step. `points` represent the posterior.
    """
    given = condition(filtered, points, precision)
    level_step, persistence, share = grid_points[points].T[:, :, None]
    ahead = np.arange(len(regressors))
    decay = persistence**ahead
    loadings = weights @ np.stack([np.ones_like(decay), decay], axis=2)
    carried = loadings @ filtered.state[points]
    remaining = (weights @ regressors - carried[:, :, :-1]).transpose(0, 2, 1)
    whitened = np.linalg.solve(given.root, remaining)
    means = carried[:, :, -1] + np.einsum("pis,pi->ps", whitened, given.rotated)

    # The wave's stationary variance, less the part that the state at the origin accounts for.
    by_lag = np.array([np.correlate(row, row, "full")[len(row) - 1 :] for row in weights])
    wave = 2 * decay @ by_lag.T - by_lag[:, 0] - loadings[:, :, 1] ** 2
    unit = (
        (whitened**2).sum(axis=1)
        + ((loadings @ filtered.state_covariance[points]) * loadings).sum(axis=2)
        + level_step**2 * ((weights @ np.minimum.outer(ahead, ahead)) * weights).sum(axis=1)
        + share * wave
        + (1 - share) * (weights**2).sum(axis=1)
    )
    variances = unit * given.squares[:, None] / (_freedom(filtered) - 2)
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def _log_evidence(filtered: Filtered, priors: Priors) -> Floats:
    """For each prior and grid point. Priors that a sample of the points rules out are skipped."""
    every = np.arange(len(filtered.products))
    sampled = priors.log_prior + [
        condition(filtered, every[::SAMPLED], row).log_evidence.max() for row in priors.precisions
    ]
    evidence = np.full((len(sampled), len(every)), -np.inf)
    for prior in np.flatnonzero(sampled > sampled.max() - _NEGLIGIBLE):
        evidence[prior] = condition(filtered, every, priors.precisions[prior]).log_evidence
    return evidence + priors.log_prior[:, None]


def _freedom(filtered: Filtered) -> int:
    # The intercept's prior is all but flat, which costs one observation.
    return max(filtered.observed, _FEWEST_VALUES) - 1


def _mirrored(random: np.random.Generator, pairs: int, width: int) -> Floats:
    # Mirrored pairs take nearly all the simulation error out of the median.
    half = random.standard_normal((pairs, width))
    return np.concatenate([half, -half])
