"""A design matrix that is never written out.

A factor has at most a few hundred distinct values, so its columns are a small table and an index
into it. X'WX then takes one two-way count for each pair of factors, several times less work than
the product of the full matrices.
"""

from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from scipy import sparse

from mlpricing.models.sample import Sample
from mlpricing.scoring.distinct import distinct_values
from mlpricing.scoring.forms.design import Design, Pair

# A two-way count with more places than this, as an interaction's can have, is kept sparse.
_MOST_DENSE = 1 << 18


@dataclass(frozen=True)
class BinnedMatrix:
    """For each term with columns: a row of `tables` per value, and each cell's row in `places`."""

    cells: int
    tables: list[np.ndarray]
    places: list[np.ndarray]

    @classmethod
    def of(cls, design: Design, sample: Sample, used: np.ndarray) -> "BinnedMatrix":
        kept = slice(None) if used.all() else used
        blocks = [
            (term.free(values), place[kept])
            for term, (values, place) in zip(design.terms, sample.distinct, strict=True)
        ]
        blocks += [_crossed(pair, sample, kept) for pair in design.pairs]
        blocks = [block for block in blocks if block[0].shape[1]]
        return cls(int(used.sum()), [table for table, _ in blocks], [place for _, place in blocks])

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

    def sums_by(self, group: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        """X'w, with a row for each group of cells."""
        summing = sparse.csr_array((weight, (group, np.arange(self.cells))))
        blocks = [sparse.csr_array(np.ones((self.cells, 1)))]
        for table, place in zip(self.tables, self.places, strict=True):
            blocks.append(sparse.csr_array(table)[place])
        return summing @ sparse.hstack(blocks, "csr")

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """X'WX."""
        first = self.sums(weight)
        gram = np.zeros((len(first), len(first)))
        gram[0], gram[:, 0] = first, first
        terms = list(zip(self.tables, self.places, self._columns, strict=True))
        for table, place, columns in terms:
            gram[columns, columns] = table.T * np.bincount(place, weight, len(table)) @ table
        for (one, rows, above), (other, places, beside) in combinations(terms, 2):
            shape = len(one), len(other)
            if shape[0] * shape[1] > _MOST_DENSE:
                counts = sparse.coo_array((weight, (rows, places)), shape)
                gram[above, beside] = one.T @ (counts @ other)
            else:
                counts = np.bincount(rows * shape[1] + places, weight, shape[0] * shape[1])
                gram[above, beside] = one.T @ counts.reshape(shape) @ other
            gram[beside, above] = gram[above, beside].T
        return gram


def _crossed(pair: Pair, sample: Sample, kept: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pair's columns for each combination of values that occurs, and each cell's."""
    (first, rows), (second, places) = (sample.distinct[column] for column in pair.columns)
    both, place = distinct_values(rows[kept] * len(second) + places[kept])
    return pair.free(first[both // len(second)], second[both % len(second)]), place
