"""Learning a log-linear design from a sample: its knots, penalty and table of coefficients."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import MISSING, Factor, Levels
from mlpricing.scoring.forms import design as form
from mlpricing.scoring.forms.design import Term


class Design(form.Design):
    @classmethod
    def learn(cls, sample: Sample, knots: int = 5) -> "Design":
        return cls(learn_design(sample, knots).terms)

    @classmethod
    def from_json(cls, saved: Any) -> "Design":
        return cls(form.Design.from_json(saved).terms)

    def penalty(self) -> np.ndarray:
        return penalty(self)

    def weak_prior(self, codes: np.ndarray, claims: np.ndarray) -> np.ndarray:
        return weak_prior(self, codes, claims)

    def table(self, *arguments: Any) -> pd.DataFrame:
        return coefficient_rows(self, *arguments)


def learn_design(sample: Sample, knots: int = 5) -> form.Design:
    """A numeric factor gets a cubic spline with up to `knots` knots at exposure quantiles."""
    return form.Design(
        tuple(
            _term(factor, values, np.bincount(which, sample["exposure"]), knots)
            for factor, (values, which) in zip(sample.factors, sample.distinct, strict=True)
        )
    )


def penalty(design: form.Design) -> np.ndarray:
    """The roughness of all terms, with a free intercept."""
    return _without_bases(design, [_roughness(term) for term in design.terms])


def weak_prior(design: form.Design, codes: np.ndarray, claims: np.ndarray) -> np.ndarray:
    """A penalty that ties each column without claims to the mean of its term's others.

    Without it, maximum likelihood would price that level at zero.
    """
    blocks = []
    for term, column in zip(design.terms, codes.T, strict=True):
        informed = term.totals(column, claims) > 0
        gaps = np.eye(len(informed))[~informed] - informed / informed.sum()
        blocks.append(gaps.T @ gaps)
    return _without_bases(design, blocks)


def coefficient_rows(
    design: form.Design,
    factors: Sequence[Factor],
    part: str,
    coefficients: np.ndarray,
    errors: np.ndarray,
) -> pd.DataFrame:
    """The rows of coefficients.csv for one part."""
    rows = [("intercept", "", coefficients[0], errors[0])]
    for factor, term, own, own_errors in zip(
        factors, design.terms, design.by_term(coefficients), design.by_term(errors), strict=True
    ):
        rows += [(factor.name, *row) for row in zip(term.labels, own, own_errors, strict=True)]
    table = pd.DataFrame(rows, columns=["factor", "level", "coefficient", "std_error"])
    table.insert(0, "part", part)
    return table.assign(relativity=np.exp(table["coefficient"]))


def _without_bases(design: form.Design, blocks: Sequence[np.ndarray]) -> np.ndarray:
    kept = [
        np.delete(np.delete(block, term.base, axis=0), term.base, axis=1)
        for term, block in zip(design.terms, blocks, strict=True)
    ]
    return block_diag(np.zeros((1, 1)), *(block for block in kept if block.size))


def _roughness(term: Term) -> np.ndarray:
    """The penalty: on steps and bends along an ordered factor, and else on the spread."""
    size = len(term.labels)
    unit = np.eye(size)
    spread = unit - 1 / size
    if not term.ordered:
        return spread
    in_order = size - (term.labels[-1] == MISSING)
    steps, bends = np.diff(unit[:in_order], axis=0), np.diff(unit[:in_order], 2, axis=0)
    # Scaled so that the same curve costs about the same however many columns draw it.
    fineness = in_order / 8
    rows = np.vstack([steps * fineness**0.5, bends * fineness**1.5, spread[in_order:]])
    return rows.T @ rows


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
