"""Maximum likelihood for models in which a row depends on a few linear coordinates.

The gradient is automatic. The Hessian costs one more gradient for each coordinate, not for
each coefficient, and BFGS updates carry it through the steps in between.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mlpricing.models.copula.dual import Array, Dual, Number

_TOLERANCE = 1e-7  # twice the log-likelihood that one more step would gain
_TOLERANCE_NEAR = 1e-4  # the same for a fit that only ranks: a hundredth of a standard error
_ROUNDING_TOLERANCE = 2e-3  # the same, where rounding hides any further gain
_LONGEST_STEP = 2.0
_MOST_STEPS = 300
_STEPS_PER_HESSIAN = 10


class FitError(Exception):
    """A candidate cannot be fitted. The message says why."""


@dataclass(frozen=True)
class Coordinate:
    """A linear predictor with the precision matrix of its prior, or else one bounded number."""

    start: Array
    design: Array | None = None
    prior: Array | float = 0.0
    bounds: tuple[float, float] = (-np.inf, np.inf)


@dataclass(frozen=True)
class Maximum:
    """The estimates by coordinate, and the log-likelihood there."""

    values: dict[str, Array]
    loglik: float
    # As the last step had it, with which a fit of nearly the same rows can begin.
    information: Array


@dataclass(frozen=True)
class _Point:
    vector: Array
    rows: Dual
    loglik: float
    objective: float
    gradient: Array


class Likelihood:
    """The sum of `weight × rows(coordinates)`. `cell` gives each row's line of the designs."""

    def __init__(
        self,
        rows: Callable[[Mapping[str, Number]], Number],
        coordinates: Mapping[str, Coordinate],
        cell: Array,
        weight: Array,
    ) -> None:
        self._rows, self._coordinates, self._cell, self._weight = rows, coordinates, cell, weight
        sizes = [len(coordinate.start) for coordinate in coordinates.values()]
        ends = np.cumsum(sizes)
        self._slices = dict(zip(coordinates, map(slice, ends - sizes, ends), strict=True))
        bounds = np.repeat([each.bounds for each in coordinates.values()], sizes, axis=0)
        self._lower, self._upper = bounds.T
        self._prior = np.zeros((ends[-1], ends[-1]))
        for name, part in self._slices.items():
            self._prior[part, part] = coordinates[name].prior

    def maximise(self, rival: float = -np.inf, near: Maximum | None = None) -> Maximum:
        """Take projected quasi-Newton steps, from the coordinates' starts or from `near`.

        It gives up once a `rival` log-likelihood is beyond reach.
        """
        starts = (
            near.values[name] if near else own.start for name, own in self._coordinates.items()
        )
        start = np.clip(np.concatenate([*starts]), self._lower, self._upper)
        with np.errstate(all="ignore"):
            point, information = self._climb(self._at(start), rival, near)
        return Maximum(self._split(point.vector), point.loglik, information)

    def std_errors(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """From the observed information; NaN for an estimate that rests on a bound."""
        vector = np.concatenate([values[name] for name in self._coordinates])
        free = (vector > self._lower) & (vector < self._upper)
        errors = np.full(len(vector), np.nan)
        with np.errstate(all="ignore"):
            information = _positive(self._information(self._at(vector))[np.ix_(free, free)])
        errors[free] = np.sqrt(np.diag(np.linalg.inv(information)))
        return self._split(errors)

    def _climb(self, point: _Point, rival: float, near: Maximum | None) -> tuple[_Point, Array]:
        if not np.isfinite(point.objective):
            raise FitError("the likelihood is zero at the starting values")
        information = near.information if near else self._prior
        age = 1 if near else _STEPS_PER_HESSIAN
        tolerance = _TOLERANCE_NEAR if near else _TOLERANCE
        for _ in range(_MOST_STEPS):
            if age >= _STEPS_PER_HESSIAN:
                information, age = _positive(self._information(point)), 0
            step = self._step(point, information)
            gain = step @ point.gradient
            # Out of reach: six times the predicted gain, and a margin, would not close the gap.
            if gain < tolerance or point.loglik + 3 * gain + 10 < rival:
                return point, information
            following = self._search(point, step)
            if following is not None:
                information = _updated(information, point, following)
                point, age = following, age + 1
            elif gain < _ROUNDING_TOLERANCE:
                return point, information
            elif age:
                age = _STEPS_PER_HESSIAN
            else:
                raise FitError("no step raises the likelihood, although its gradient is not zero")
        raise FitError(f"the likelihood was still rising after {_MOST_STEPS} steps")

    def _step(self, point: _Point, information: Array) -> Array:
        def blocked(direction: Array) -> Array:
            return np.where(direction < 0, point.vector <= self._lower, point.vector >= self._upper)

        free = ~blocked(point.gradient)
        while True:
            step = np.zeros(len(free))
            step[free] = np.linalg.solve(information[np.ix_(free, free)], point.gradient[free])
            if not (free & blocked(step)).any():
                return step
            free &= ~blocked(step)

    def _search(self, point: _Point, step: Array) -> _Point | None:
        room = np.where(step < 0, self._lower, self._upper) - point.vector
        # A hair past the nearest bound, so that clipping lands exactly on it.
        to_bound = np.min(np.where(step == 0, np.inf, room / step)) * (1 + 1e-9) + 1e-15
        length = min(1.0, _LONGEST_STEP / np.abs(step).max(), to_bound)
        gain = step @ point.gradient
        for _ in range(4 if gain < _ROUNDING_TOLERANCE else 14):
            trial = self._at(np.clip(point.vector + length * step, self._lower, self._upper))
            if trial.objective > point.objective + 1e-4 * length * gain:
                return trial
            if length == to_bound and length * gain < _TOLERANCE and np.isfinite(trial.objective):
                return trial
            length /= 3
        return None

    def _at(self, vector: Array) -> _Point:
        rows = self._rows(self._inputs(vector))
        loglik = float(self._weight @ rows.value)
        gradient = -self._prior @ vector
        for name, coordinate in self._coordinates.items():
            slopes = self._weight * rows.slopes[name]
            design = coordinate.design
            total = slopes.sum() if design is None else self._by_cell(slopes, design) @ design
            gradient[self._slices[name]] += total
        finite = np.isfinite(loglik) and np.isfinite(gradient).all()
        objective = loglik - vector @ self._prior @ vector / 2 if finite else -np.inf
        return _Point(vector, rows, loglik, objective, gradient)

    def _inputs(self, vector: Array) -> dict[str, Dual]:
        inputs = {}
        for name, coordinate in self._coordinates.items():
            part, design = vector[self._slices[name]], coordinate.design
            value = part[0] if design is None else (design @ part)[self._cell]
            inputs[name] = Dual(value, {name: 1.0})
        return inputs

    def _information(self, point: _Point) -> Array:
        inputs = self._inputs(point.vector)
        information = self._prior.copy()
        names = list(self._coordinates)
        for position, name in enumerate(names):
            left = self._coordinates[name].design
            step = 1e-4 if left is None else 1e-6
            moved = self._rows(inputs | {name: inputs[name] + step})
            for other in names[position:]:
                change = self._weight * (point.rows.slopes[other] - moved.slopes[other]) / step
                block = self._block(left, change, self._coordinates[other].design)
                information[self._slices[name], self._slices[other]] += block
                if other != name:
                    information[self._slices[other], self._slices[name]] += block.T
        if not np.isfinite(information).all():
            raise FitError("the curvature of the likelihood is not finite")
        return information

    def _block(self, left: Array | None, change: Array, right: Array | None) -> Array:
        if left is None:
            return np.atleast_2d(
                change.sum() if right is None else self._by_cell(change, right) @ right
            )
        weighted = left.T * self._by_cell(change, left)
        return weighted.sum(axis=1, keepdims=True) if right is None else weighted @ right

    def _by_cell(self, values: Array, design: Array) -> Array:
        return np.bincount(self._cell, values, len(design))

    def _split(self, vector: Array) -> dict[str, Array]:
        return {name: vector[part] for name, part in self._slices.items()}


def _positive(information: Array) -> Array:
    """The matrix with its eigenvalues made positive, so that a Newton step leads uphill."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-10))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    vectors = vectors * scale[:, None]
    return (vectors * np.maximum(np.abs(values), 1e-12)) @ vectors.T


def _updated(information: Array, old: _Point, new: _Point) -> Array:
    """The BFGS update, damped as Powell does so that it stays positive definite."""
    step, change = new.vector - old.vector, old.gradient - new.gradient
    expected = information @ step
    curvature, observed = step @ expected, step @ change
    if curvature < 1e-14:
        return information
    if observed < 0.2 * curvature:
        share = 0.8 * curvature / (curvature - observed)
        change = share * change + (1 - share) * expected
    added = np.outer(change, change) / (step @ change)
    return information + added - np.outer(expected, expected) / curvature
