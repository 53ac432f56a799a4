"""The design matrix of a log-linear model: indicators for levels, B-splines for numbers.

A term's columns sum to one on every row. Its most exposed column is the base, and is left out.
Coefficients start with the intercept, and end with those of the pairs.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..distinct import distinct_values

# From here on, it pays to evaluate a spline once for each distinct value.
_MANY_ROWS = 1000


@dataclass(frozen=True)
class Term:
    """One factor's columns. A spline has `knots`, and a last column for missing values if any.

    The spline of a long-tailed factor, which has a `scale`, is drawn over the logarithm of
    1 + (value - `origin`) / `scale`. With `floor`, values up to the origin have their own column,
    after the spline's.
    """

    labels: tuple[str, ...]
    base: int
    ordered: bool
    knots: tuple[float, ...] = ()
    degree: int = 0
    origin: float = 0.0
    scale: float = 0.0
    floor: bool = False

    @property
    def splines(self) -> int:
        return len(self.knots) - self.degree - 1

    def basis(self, column: np.ndarray) -> np.ndarray:
        """All the term's columns, the base included."""
        values, which = distinct_values(column)
        return self.effect(values, np.eye(len(self.labels)))[which]

    def effect(self, column: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Each value's share of the linear predictor, for coefficients that include the base's."""
        if not self.knots:
            return coefficients[column.astype(np.intp)]
        if len(column) > _MANY_ROWS:
            values, which = distinct_values(column)
            return self._spline(values, coefficients)[which]
        return self._spline(column, coefficients)

    def _spline(self, column: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        missing = np.isnan(column)
        along = compressed(column, self.origin, self.scale)
        # Unlike `clip`, these put a missing value at the first knot.
        inside = np.fmin(np.fmax(along, self.knots[0]), self.knots[-1])
        first, weights = self._splines_at(inside)
        shape = (len(column),) + (1,) * (coefficients.ndim - 1)
        effect = weights[0].reshape(shape) * coefficients[first]
        for place, weight in enumerate(weights[1:], 1):
            effect += weight.reshape(shape) * coefficients[first + place]
        if self.floor:
            effect[column <= self.origin] = coefficients[self.splines]
        if len(self.labels) > self.splines + self.floor:
            effect[missing] = coefficients[-1]
        return effect

    def _splines_at(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the first spline that is not 0 at each value, and a row for it and each next one.

        This is de Boor's recursion. Importing SciPy's would take a third of a short quote.
        """
        degree = self.degree
        knots = np.array(self.knots)
        first = knots[degree + 1 : self.splines].searchsorted(values, "right")
        around = knots[first + np.arange(1, 2 * degree + 1)[:, None]]
        weights = np.zeros((degree + 1, len(values)))
        weights[0] = 1
        for order in range(1, degree + 1):
            low = around[degree - order : degree]
            high = around[degree : degree + order]
            share = weights[:order] / (high - low)
            weights[:order] = share * (high - values)
            weights[1 : order + 1] += share * (values - low)
        return first, weights

    def free(self, column: np.ndarray) -> np.ndarray:
        """The term's columns without the base."""
        return np.delete(self.basis(column), self.base, axis=1)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Term":
        fields: Any = {key: tuple(v) if isinstance(v, list) else v for key, v in saved.items()}
        return cls(**fields)

    def totals(self, column: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The sum of `weight` under each column."""
        values, which = distinct_values(column)
        return np.bincount(which, weight) @ self.effect(values, np.eye(len(self.labels)))


@dataclass(frozen=True)
class Pair:
    """An interaction: the product of each column of one side with each of the other, bases aside.

    `columns` are the places of its two factors in the codes.
    """

    columns: tuple[int, int]
    sides: tuple[Term, Term]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sides[0].labels) - 1, len(self.sides[1].labels) - 1

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def free(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        products = self.sides[0].free(first)[:, :, None] * self.sides[1].free(second)[:, None, :]
        return products.reshape(len(first), self.size)

    def effect(self, codes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        (one, other), (first, second) = self.sides, codes.T[list(self.columns)]
        table = np.insert(coefficients.reshape(self.shape), one.base, 0.0, axis=0)
        products = one.effect(first, table) * other.free(second)
        return sum(products.T, np.zeros(len(codes)))

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Pair":
        (first, second), (one, other) = saved["columns"], map(Term.from_json, saved["sides"])
        return cls((first, second), (one, other))


@dataclass(frozen=True)
class Design:
    terms: tuple[Term, ...]
    pairs: tuple[Pair, ...] = ()

    @property
    def size(self) -> int:
        return self.first_of_pairs + sum(pair.size for pair in self.pairs)

    @property
    def first_of_pairs(self) -> int:
        """Where the coefficients of the pairs start."""
        return 1 + sum(len(term.labels) - 1 for term in self.terms)

    def dense(self, codes: np.ndarray) -> np.ndarray:
        """The matrix, with the intercept's column first."""
        blocks = [term.free(column) for term, column in zip(self.terms, codes.T, strict=True)]
        blocks += [pair.free(*codes.T[list(pair.columns)]) for pair in self.pairs]
        return np.hstack([np.ones((len(codes), 1)), *blocks])

    def by_pair(self, values: np.ndarray) -> list[np.ndarray]:
        """Coefficients, or their standard errors, for each pair."""
        ends = np.cumsum([self.first_of_pairs, *(pair.size for pair in self.pairs)])
        return [values[start:end] for start, end in pairwise(ends)]

    def by_term(self, values: np.ndarray, at_base: float = 0.0) -> list[np.ndarray]:
        """Coefficients, or their standard errors, for each term, with the base's put back."""
        ends = np.cumsum([1, *(len(term.labels) - 1 for term in self.terms)])
        return [
            np.concatenate(
                [values[start:][: term.base], [at_base], values[start + term.base : end]]
            )
            for term, start, end in zip(self.terms, ends, ends[1:], strict=False)
        ]

    def effects(self, codes: np.ndarray, coefficients: np.ndarray) -> list[np.ndarray]:
        return [
            term.effect(column, own)
            for term, column, own in zip(
                self.terms, codes.T, self.by_term(coefficients), strict=True
            )
        ]

    def linear(self, codes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The linear predictor. Unlike a matrix product, it is the same to the bit in any batch."""
        crossed = zip(self.pairs, self.by_pair(coefficients), strict=True)
        effects = self.effects(codes, coefficients) + [p.effect(codes, own) for p, own in crossed]
        return sum(effects, np.full(len(codes), coefficients[0]))

    def as_json(self) -> list[dict[str, Any]]:
        return [*map(dataclasses.asdict, self.terms), *map(dataclasses.asdict, self.pairs)]

    @classmethod
    def from_json(cls, saved: Sequence[Mapping[str, Any]]) -> "Design":
        return cls(
            tuple(Term.from_json(each) for each in saved if "sides" not in each),
            tuple(Pair.from_json(each) for each in saved if "sides" in each),
        )


def compressed(values: np.ndarray, origin: float, scale: float) -> np.ndarray:
    """The axis of a term's spline: the values themselves, unless it has a scale."""
    return np.log1p(np.maximum(values - origin, 0) / scale) if scale else values
