"""Placebo windows: stretches of the baseline, each forecast from what precedes it."""

import numpy as np
from numpy.typing import NDArray

from mlpricing.models.forecasters.bsts.filtering import Filtered, Floats, ParameterLattice
from mlpricing.models.forecasters.bsts.posterior import (
    SAMPLED,
    Priors,
    condition,
    predict_sums,
    probabilities,
    representatives,
)

Steps = NDArray[np.int64]

_ORIGINS = 24
_POINTS_PER_ORIGIN = 12


def placebo_origins(length: int, steps_per_year: float) -> Steps:
    """About seven a year, earliest first. Some may precede the series."""
    return length - max(round(steps_per_year / 7.5), 1) * np.arange(_ORIGINS, 0, -1)


def placebo_lengths(steps_per_year: float) -> Steps:
    """About a month, a quarter, half a year and a year, in steps."""
    return np.round(np.array([1 / 13, 1 / 4, 1 / 2, 1]) * steps_per_year).clip(1).astype(np.int64)


def quick_sums(
    grid: ParameterLattice, filtered: Filtered, priors: Priors, regressors: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """As `predict_sums`, with the likeliest prior scales in place of all of them."""
    some, precisions = np.arange(0, len(grid.points), SAMPLED), priors.precisions
    first = condition(filtered, some, precisions[len(precisions) // 2]).log_evidence
    point = np.full(len(precisions), some[(first + grid.log_prior[some]).argmax()])
    by_prior = condition(filtered, point, precisions).log_evidence + priors.log_prior
    precision = precisions[by_prior.argmax()]
    by_point = condition(filtered, slice(None), precision).log_evidence + grid.log_prior
    points = representatives(probabilities(by_point), _POINTS_PER_ORIGIN)
    return predict_sums(grid.points, filtered, points, precision, regressors, weights)


def score_origin(
    grid: ParameterLattice, filtered: Filtered, priors: Priors, columns: Floats, lengths: Steps
) -> Floats:
    """The error of each window's sum, in the model's standard deviations; NaN if it has none."""
    ahead = columns[filtered.origin : filtered.origin + lengths[-1]]
    observed = ~np.isnan(ahead[:, -1])
    weights = ((np.arange(len(ahead)) < lengths[:, None]) & observed).astype(float)
    usable = (lengths <= len(ahead)) & (weights.sum(axis=1) >= lengths / 2)
    means, variances = quick_sums(grid, filtered, priors, ahead[:, :-1], weights)
    errors = weights @ np.nan_to_num(ahead[:, -1]) - means
    return np.where(usable, errors / np.sqrt(np.where(usable, variances, 1.0)), np.nan)
