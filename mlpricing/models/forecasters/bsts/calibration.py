"""How much the placebo windows say that the intervals must widen.

Real series have weather, epidemics and changes of habit that the model leaves out. Where the
model's intervals are right, the placebo errors have a mean square of 1 in its standard deviations.
One series offers few independent windows, so it also borrows some from the other series.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mlpricing.models.forecasters.bsts.filtering import Floats

NORMAL_QUANTILE = 1.959964
QUARTER = 1  # the position of a quarter of a year among the placebo lengths

# In independent windows: the weight of the model's own word, and the most that is borrowed.
_TRUST_IN_MODEL = 3.0
_MOST_BORROWED = 20.0
# A borrowed error counts up to this square, so that one erratic series cannot widen all the others.
_LARGEST_BORROWED = 9.0


@dataclass(frozen=True)
class Placebos:
    """`scores[series, origin, length]` holds errors in standard deviations. The total is last."""

    scores: Floats
    origins: NDArray[np.int64]
    lengths: NDArray[np.int64]


def widening(placebos: Placebos, until: float = np.inf) -> Floats:
    """A factor of at least 1 for each series and length, from the windows that end by `until`."""
    ended = placebos.origins[:, None] + placebos.lengths <= until
    used = ended & ~np.isnan(placebos.scores)
    squares = np.where(used, placebos.scores, 0) ** 2
    # Windows longer than the distance between origins overlap, and count for less.
    weight = np.minimum(1, (placebos.origins[1] - placebos.origins[0]) / placebos.lengths)
    counts = weight * used.sum(axis=1)

    other_counts = _of_others(counts)
    other_squares = _of_others(weight * np.minimum(squares, _LARGEST_BORROWED).sum(axis=1))
    borrowed = _MOST_BORROWED / np.maximum(other_counts, _MOST_BORROWED)
    mean_square = (_TRUST_IN_MODEL + weight * squares.sum(axis=1) + borrowed * other_squares) / (
        _TRUST_IN_MODEL + counts + borrowed * other_counts
    )
    # Long windows are few, and a model that is too sure of a quarter is no safer on a year.
    mean_square[:, QUARTER:] = np.maximum.accumulate(mean_square[:, QUARTER:], axis=1)
    return np.asarray(np.sqrt(mean_square.clip(1)))


def assess(placebos: Placebos, calibrate: bool) -> tuple[Floats, NDArray[np.int64]]:
    """The factors, and how many quarters each series missed with the factor known by then."""
    factors, known = widening(placebos), np.ones(placebos.scores.shape[:2])
    if calibrate:
        known = np.column_stack([widening(placebos, at)[:, QUARTER] for at in placebos.origins])
    missed = np.abs(placebos.scores[:, :, QUARTER]) > NORMAL_QUANTILE * known
    return factors if calibrate else np.ones_like(factors), missed.sum(axis=1)


def _of_others(sums: Floats) -> Floats:
    """For each series the sum over the others. The total repeats them, so it only borrows."""
    everyone = sums[:-1].sum(axis=0)
    return np.vstack([everyone - sums[:-1], everyone * (len(sums) > 2)]).clip(0)
