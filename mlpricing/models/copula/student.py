"""Student's t distribution, from a table that is exact to about 1e-12.

SciPy's quantile takes microseconds a value and overflows in far tails. Here a value t with ν
degrees of freedom is held as its angle, arcsinh(t / √ν), whose logit is a smooth curve that
ends in a straight line.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from mlpricing.models.copula.dual import Array, Number, chain, plain, shape_slope
from mlpricing.models.copula.special import log_cosh, log_spread
from mlpricing.models.copula.tails import beta_logit

_STEPS = np.linspace(0, 1, 160)
_STRAIGHT_FROM = 18.0


def student_logit(angle: Number, freedom: Number) -> Number:
    """The logit of the distribution function at √ν sinh(angle)."""
    table, at = _table(float(plain(freedom))), plain(angle)
    logit = table.logit(at)
    return chain(
        logit,
        (angle, lambda: _slope(at, logit, table.freedom)),
        (freedom, lambda: table.freedom_slope(at)),
    )


def student_angle(logit: Number, freedom: Number) -> Number:
    """The quantile, as an angle: the inverse of `student_logit`."""
    table, at = _table(float(plain(freedom))), plain(logit)
    angle = table.angle(at)
    slope = 1 / _slope(angle, at, table.freedom)
    return chain(angle, (logit, slope), (freedom, lambda: -slope * table.freedom_slope(angle)))


class _StudentTable:
    def __init__(self, freedom: float) -> None:
        root = np.sqrt(freedom)
        self.freedom = freedom
        self._angles = np.sinh(_STEPS * np.arcsinh(_STRAIGHT_FROM * root)) / root
        self._logits = self._exact(freedom)

    @cached_property
    def logit(self) -> Callable[[Array], Array]:
        return _odd_curve(self._angles, *self._logits)

    @cached_property
    def angle(self) -> Callable[[Array], Array]:
        logits, slopes, bends = self._logits
        return _odd_curve(logits, self._angles, 1 / slopes, -bends / slopes**3)

    @cached_property
    def freedom_slope(self) -> Callable[[Array], Array]:
        return _odd_curve(self._angles, *shape_slope(self._exact, self.freedom))

    def _exact(self, freedom: float) -> Array:
        """The logits at the table's angles, and their first two derivatives."""
        # |T| exceeds √ν sinh(angle) as often as a beta(ν/2, 1/2) stays under 1 / cosh²(angle).
        outside = beta_logit(freedom / 2, 0.5, -2 * np.log(np.sinh(self._angles[1:])))
        logits = np.append(0.0, np.logaddexp(0, np.log(2) - outside))
        slopes = _slope(self._angles, logits, freedom)
        bends = slopes * (slopes * np.tanh(logits / 2) - freedom * np.tanh(self._angles))
        return np.array([logits, slopes, bends])


_table = lru_cache(maxsize=8)(_StudentTable)


def _slope(angle: Array, logit: Array, freedom: float) -> Array:
    log_density = -freedom * log_cosh(angle) - special.betaln(freedom / 2, 0.5)
    return np.exp(log_density - log_spread(logit))


def _odd_curve(
    nodes: Array, values: Array, slopes: Array, bends: Array
) -> Callable[[Array], Array]:
    """Quintic Hermite interpolation of an odd function, straight beyond the last node."""
    width = np.diff(nodes)
    # What the parabola from each node misses at the next, in value, slope and bend.
    value = (np.diff(values) / width - slopes[:-1]) / width - bends[:-1] / 2
    slope, bend = np.diff(slopes) / width - bends[:-1], np.diff(bends) / 2
    powers = np.zeros((6, len(nodes)))
    powers[0], powers[1], powers[2, :-1] = values, slopes, bends[:-1] / 2
    powers[3, :-1] = (10 * value - 4 * slope + bend) / width
    powers[4, :-1] = (7 * slope - 15 * value - 2 * bend) / width**2
    powers[5, :-1] = (6 * value - 3 * slope + bend) / width**3

    def curve(at: Array) -> Array:
        size = np.abs(at)
        index = np.searchsorted(nodes, size, side="right") - 1
        step, total = size - nodes[index], powers[5][index]
        for power in powers[4::-1]:
            total = total * step + power[index]
        return np.sign(at) * total

    return curve
