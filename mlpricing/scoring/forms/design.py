"""The design matrix of a log-linear model: indicators for levels, B-splines for numbers.

A term's columns sum to one on every row. Its most exposed column is the base, and is left out.
Coefficients start with the intercept.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

# From here on, it pays to evaluate a spline once for each distinct value.
_MANY_ROWS = 1000


@dataclass(frozen=True)
class Term:
    """One factor's columns. A spline has `knots`, and a last column for missing values if any."""

    labels: tuple[str, ...]
    base: int
    ordered: bool
    knots: tuple[float, ...] = ()
    degree: int = 0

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
        inside = np.clip(np.where(missing, self.knots[0], column), self.knots[0], self.knots[-1])
        spline = BSpline.construct_fast(
            np.array(self.knots), np.ascontiguousarray(coefficients[: self.splines]), self.degree
        )
        effect = spline(inside)
        if len(self.labels) > self.splines:
            effect[missing] = coefficients[-1]
        return effect

    def totals(self, column: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The sum of `weight` under each column."""
        values, which = distinct_values(column)
        return np.bincount(which, weight) @ self.effect(values, np.eye(len(self.labels)))


@dataclass(frozen=True)
class Design:
    terms: tuple[Term, ...]

    @property
    def size(self) -> int:
        return 1 + sum(len(term.labels) - 1 for term in self.terms)

    def dense(self, codes: np.ndarray) -> np.ndarray:
        """The matrix, with the intercept's column first."""
        blocks = [
            np.delete(term.basis(column), term.base, axis=1)
            for term, column in zip(self.terms, codes.T, strict=True)
        ]
        return np.hstack([np.ones((len(codes), 1)), *blocks])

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
        return sum(self.effects(codes, coefficients), np.full(len(codes), coefficients[0]))

    def as_json(self) -> list[dict[str, Any]]:
        return [dataclasses.asdict(term) for term in self.terms]

    @classmethod
    def from_json(cls, saved: Sequence[Mapping[str, Any]]) -> "Design":
        return cls(
            tuple(
                Term(tuple(t["labels"]), t["base"], t["ordered"], tuple(t["knots"]), t["degree"])
                for t in saved
            )
        )


def distinct_values(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but by hashing, which is faster for few values."""
    place, values = pd.factorize(column, sort=True, use_na_sentinel=False)
    return values, place
