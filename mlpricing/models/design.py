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
from scipy.linalg import block_diag

from mlpricing.data.training.cells import distinct_values
from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import MISSING, Factor, Levels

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

    def roughness(self) -> np.ndarray:
        """The penalty: on steps and bends along an ordered factor, and else on the spread."""
        size = len(self.labels)
        unit = np.eye(size)
        spread = unit - 1 / size
        if not self.ordered:
            return spread
        in_order = size - (self.labels[-1] == MISSING)
        steps, bends = np.diff(unit[:in_order], axis=0), np.diff(unit[:in_order], 2, axis=0)
        # Scaled so that the same curve costs about the same however many columns draw it.
        fineness = in_order / 8
        rows = np.vstack([steps * fineness**0.5, bends * fineness**1.5, spread[in_order:]])
        return rows.T @ rows


@dataclass(frozen=True)
class Design:
    terms: tuple[Term, ...]

    @classmethod
    def learn(cls, sample: Sample, knots: int = 5) -> "Design":
        """A numeric factor gets a cubic spline with up to `knots` knots at exposure quantiles."""
        return cls(
            tuple(
                _term(factor, values, np.bincount(which, sample["exposure"]), knots)
                for factor, (values, which) in zip(sample.factors, sample.distinct, strict=True)
            )
        )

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

    def penalty(self) -> np.ndarray:
        """The roughness of all terms, with a free intercept."""
        return self._without_bases([term.roughness() for term in self.terms])

    def weak_prior(self, codes: np.ndarray, claims: np.ndarray) -> np.ndarray:
        """A penalty that ties each column without claims to the mean of its term's others.

        Without it, maximum likelihood would price that level at zero.
        """
        blocks = []
        for term, column in zip(self.terms, codes.T, strict=True):
            informed = term.totals(column, claims) > 0
            gaps = np.eye(len(informed))[~informed] - informed / informed.sum()
            blocks.append(gaps.T @ gaps)
        return self._without_bases(blocks)

    def table(
        self, factors: Sequence[Factor], part: str, coefficients: np.ndarray, errors: np.ndarray
    ) -> pd.DataFrame:
        """The rows of coefficients.csv for one part."""
        rows = [("intercept", "", coefficients[0], errors[0])]
        for factor, term, own, own_errors in zip(
            factors, self.terms, self.by_term(coefficients), self.by_term(errors), strict=True
        ):
            rows += [(factor.name, *row) for row in zip(term.labels, own, own_errors, strict=True)]
        table = pd.DataFrame(rows, columns=["factor", "level", "coefficient", "std_error"])
        table.insert(0, "part", part)
        return table.assign(relativity=np.exp(table["coefficient"]))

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

    def _without_bases(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        kept = [
            np.delete(np.delete(block, term.base, axis=0), term.base, axis=1)
            for term, block in zip(self.terms, blocks, strict=True)
        ]
        return block_diag(np.zeros((1, 1)), *(block for block in kept if block.size))


def balance_rows(balance: tuple[float, float]) -> pd.DataFrame:
    """The rebalancing multipliers, as the last rows of coefficients.csv."""
    return pd.DataFrame(
        {
            "part": ["frequency", "severity"],
            "factor": "balance",
            "level": "",
            "coefficient": np.log(balance),
            "std_error": np.nan,
            "relativity": balance,
        }
    )


def _term(factor: Factor, column: np.ndarray, exposure: np.ndarray, knots: int) -> Term:
    if isinstance(factor, Levels):
        term = Term(factor.labels, 0, factor.ordered)
    else:
        term = _spline(column, exposure, knots, factor.has_missing, factor.median)
    return dataclasses.replace(term, base=int(term.totals(column, exposure).argmax()))


def _spline(
    column: np.ndarray, exposure: np.ndarray, knots: int, has_missing: bool, median: float
) -> Term:
    present = ~np.isnan(column)
    values, which = np.unique(column[present], return_inverse=True)
    missing = (MISSING,) * has_missing
    if len(values) < 2:
        return Term(("any", *missing), 0, True, (median, median + abs(median) + 1), 0)
    degree = min(3, len(values) - 1)
    inner = min(knots - 2, len(values) - degree - 1)
    # Quantiles halfway between those of exposure and of distinct values give thin tails knots too.
    weight = np.bincount(which, exposure[present])
    share = np.cumsum(weight / weight.sum() + 1 / len(values)) / 2
    places = np.searchsorted(share, np.arange(1, inner + 1) / (inner + 1) + 1e-9)
    middle = values[np.unique(np.clip(places, 1, len(values) - 2))]
    vector = np.concatenate([[values[0]] * (degree + 1), middle, [values[-1]] * (degree + 1)])
    peaks = np.convolve(vector[1:-1], np.ones(degree) / degree, "valid")
    labels = tuple(f"spline {i + 1} (near {peak:.4g})" for i, peak in enumerate(peaks))
    return Term(labels + missing, 0, True, tuple(vector.tolist()), degree)
