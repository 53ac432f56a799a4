"""A design matrix that is never written out.

A factor has at most a few hundred distinct values, so its columns are a small table and an index
into it. X'WX then takes one two-way count for each pair of factors, several times less work than
the product of the full matrices.
"""

from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from mlpricing.models.sample import Sample
from mlpricing.scoring.forms.design import Design


@dataclass(frozen=True)
class BinnedMatrix:
    """For each term with columns: a row of `tables` per value, and each cell's row in `places`."""

    cells: int
    tables: list[np.ndarray]
    places: list[np.ndarray]
    is_spline: list[bool]

    @classmethod
    def of(cls, design: Design, sample: Sample, used: np.ndarray) -> "BinnedMatrix":
        tables, places, is_spline = [], [], []
        for term, (values, place) in zip(design.terms, sample.distinct, strict=True):
            if len(term.labels) > 1:
                tables.append(np.delete(term.basis(values), term.base, axis=1))
                places.append(place if used.all() else place[used])
                is_spline.append(bool(term.knots))
        return cls(int(used.sum()), tables, places, is_spline)

    @property
    def _columns(self) -> list[slice]:
        """Each table's columns in the matrix, whose first column is the intercept."""
        ends = np.cumsum([1, *(table.shape[1] for table in self.tables)])
        return [slice(start, end) for start, end in pairwise(ends)]

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        linear = np.full(self.cells, coefficients[0])
        for table, place, columns in zip(self.tables, self.places, self._columns, strict=True):
            linear += (table @ coefficients[columns])[place]
        return linear

    def sums(self, weight: np.ndarray) -> np.ndarray:
        """X'w."""
        by_term = (
            np.bincount(place, weight, len(table)) @ table
            for table, place in zip(self.tables, self.places, strict=True)
        )
        return np.concatenate([[weight.sum()], *by_term])

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """X'WX."""
        first = self.sums(weight)
        gram = np.zeros((len(first), len(first)))
        gram[0], gram[:, 0] = first, first
        terms = list(zip(self.tables, self.places, self._columns, strict=True))
        for table, place, columns in terms:
            gram[columns, columns] = table.T * np.bincount(place, weight, len(table)) @ table
        for (one, rows, above), (other, places, beside) in combinations(terms, 2):
            counts = np.bincount(rows * len(other) + places, weight, len(one) * len(other))
            gram[above, beside] = one.T @ counts.reshape(len(one), len(other)) @ other
            gram[beside, above] = gram[above, beside].T
        return gram

    def for_glum(self) -> Any:
        """The matrix without its intercept. Levels stay codes, far smaller than indicators."""
        import tabmat

        blocks: list[Any] = []
        for table, place, is_spline in zip(self.tables, self.places, self.is_spline, strict=True):
            if is_spline:
                blocks.append(tabmat.DenseMatrix(table[place]))
            else:
                levels = np.arange(table.shape[1] + 1)
                base_first = (table @ levels[1:]).astype(np.int32)[place]
                blocks.append(
                    tabmat.CategoricalMatrix(base_first, categories=levels, drop_first=True)
                )
        return tabmat.SplitMatrix(blocks)
