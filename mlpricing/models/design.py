"""Learning a log-linear design from a sample: its knots, penalty and table of coefficients."""

import dataclasses
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import MISSING, Factor, Levels, Numeric
from mlpricing.scoring.forms.design import Design, Pair, Term, compressed

# A factor has a long tail from this skewness on, if it has enough values to need a curve.
_LONG_SKEWNESS, _LONG_VALUES = 2.0, 8
# The share of exposure that one value needs for a column of its own, and the most below it.
_FLOOR_SHARE, _BELOW_FLOOR = 0.1, 0.02
# A long tail is thin, and about straight on its logarithmic axis, so a bend there costs more.
_TAIL_STIFFNESS = 10.0
# The surface of two numeric factors has about the square of this many coefficients.
_KNOTS_OF_A_SURFACE = 5


def learn_design(sample: Sample, knots: int = 5, pairs: Sequence[tuple[int, int]] = ()) -> Design:
    """A numeric factor gets a cubic spline with up to `knots` knots at exposure quantiles.

    `pairs` are the columns of the factors that interact.
    """

    def term(column: int, knots: int) -> Term:
        values, which = sample.distinct[column]
        return _term(sample.factors[column], values, np.bincount(which, sample["exposure"]), knots)

    def pair(first: int, second: int) -> Pair:
        surface = all(isinstance(sample.factors[at], Numeric) for at in (first, second))
        own = min(knots, _KNOTS_OF_A_SURFACE) if surface else knots
        return Pair((first, second), (term(first, own), term(second, own)))

    return Design(
        tuple(term(column, knots) for column in range(len(sample.factors))),
        tuple(pair(*columns) for columns in pairs),
    )


def penalty(design: Design, on_pairs: float = 1.0) -> np.ndarray:
    """The roughness of all terms, and `on_pairs` times that of the pairs. The intercept is free."""
    return _without_bases(
        design,
        [roughness(term) for term in design.terms],
        [on_pairs * pair_roughness(*pair.sides) for pair in design.pairs],
    )


def roughness(term: Term) -> np.ndarray:
    """The penalty: on steps and bends along an ordered factor, and else on the spread."""
    unit, spread = np.eye(len(term.labels)), _spread(term)
    if not term.ordered:
        return spread
    in_order = len(unit) - (term.labels[-1] == MISSING) - term.floor
    steps, bends = np.diff(unit[:in_order], axis=0), np.diff(unit[:in_order], 2, axis=0)
    if term.scale and len(bends):
        peaks = _peaks(np.array(term.knots), term.degree)
        slopes = steps / np.diff(peaks)[:, None] * np.diff(peaks).mean()
        bends = np.diff(slopes, axis=0) * _TAIL_STIFFNESS**0.5
    # Scaled so that the same curve costs about the same however many columns draw it.
    fineness = in_order / 8
    jump = (unit[in_order : in_order + term.floor] - unit[0]) * fineness**0.5
    apart = spread[in_order + term.floor :]
    rows = np.vstack([steps * fineness**0.5, bends * fineness**1.5, jump, apart])
    return rows.T @ rows


def pair_roughness(one: Term, other: Term) -> np.ndarray:
    """Each side's roughness, in what the two sides' own terms cannot draw."""

    def across(term: Term) -> np.ndarray:
        return _spread(term) * (min(1, 8 / len(term.labels)) if term.ordered else 1)

    return (np.kron(roughness(one), across(other)) + np.kron(across(one), roughness(other))) / 2


def weak_prior(design: Design, codes: np.ndarray, claims: np.ndarray) -> np.ndarray:
    """A penalty that ties each column without claims to the mean of its term's others.

    Without it, maximum likelihood would price that level at zero. Where a pair has no claims, it
    ties the price to what the two factors give alone.
    """
    of_terms, of_pairs = [], []
    for term, column in zip(design.terms, codes.T, strict=True):
        informed = term.totals(column, claims) > 0
        gaps = np.eye(len(informed))[~informed] - informed / informed.sum()
        of_terms.append(gaps.T @ gaps)
    for pair in design.pairs:
        (one, other), (first, second) = pair.sides, codes[claims > 0].T[list(pair.columns)]
        informed = (one.basis(first).T @ other.basis(second)).ravel() > 0
        centred = np.kron(_spread(one), _spread(other))
        gaps = centred[~informed] / (centred[0, 0] or 1)
        of_pairs.append(gaps.T @ gaps)
    return _without_bases(design, of_terms, of_pairs)


def coefficient_rows(
    design: Design,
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
    for pair, own, own_errors in zip(
        design.pairs, design.by_pair(coefficients), design.by_pair(errors), strict=True
    ):
        name = " × ".join(factors[column].name for column in pair.columns)
        sides = [side.labels[: side.base] + side.labels[side.base + 1 :] for side in pair.sides]
        labels = map(" × ".join, product(*sides))
        rows += [(name, *row) for row in zip(labels, own, own_errors, strict=True)]
    table = pd.DataFrame(rows, columns=["factor", "level", "coefficient", "std_error"])
    table.insert(0, "part", part)
    return table.assign(relativity=np.exp(table["coefficient"]))


def balance_rows(
    balance: Sequence[float], parts: Sequence[str] = ("frequency", "severity")
) -> pd.DataFrame:
    """The rebalancing multipliers, as the last rows of coefficients.csv."""
    return pd.DataFrame(
        {
            "part": parts,
            "factor": "balance",
            "level": "",
            "coefficient": np.log(balance),
            "std_error": np.nan,
            "relativity": balance,
        }
    )


def _spread(term: Term) -> np.ndarray:
    return np.eye(len(term.labels)) - 1 / len(term.labels)


def _without_bases(
    design: Design, of_terms: Sequence[np.ndarray], of_pairs: Sequence[np.ndarray]
) -> np.ndarray:
    def free(term: Term) -> np.ndarray:
        return np.arange(len(term.labels)) != term.base

    masks = [free(term) for term in design.terms]
    masks += [np.outer(*map(free, pair.sides)).ravel() for pair in design.pairs]
    kept = [block[at][:, at] for at, block in zip(masks, [*of_terms, *of_pairs], strict=True)]
    return block_diag(np.zeros((1, 1)), *(block for block in kept if block.size))


def _term(factor: Factor, values: np.ndarray, exposure: np.ndarray, knots: int) -> Term:
    """`values` are the factor's distinct codes in order, and `exposure` is theirs."""
    if isinstance(factor, Levels):
        term = Term(factor.labels, 0, factor.ordered)
    else:
        present = ~np.isnan(values)
        term = _spline(values[present], exposure[present], knots, factor.median)
        term = dataclasses.replace(term, labels=term.labels + (MISSING,) * factor.has_missing)
    return dataclasses.replace(term, base=int(term.totals(values, exposure).argmax()))


def _spline(values: np.ndarray, exposure: np.ndarray, knots: int, median: float) -> Term:
    if len(values) < 2:
        return Term(("any",), 0, True, (median, median + abs(median) + 1), 0)
    origin, scale, floor = _long_tail(values, exposure / exposure.sum())
    if floor:
        values, exposure = values[values > origin], exposure[values > origin]
    along = compressed(values, origin, scale)
    degree = min(3, len(values) - 1)
    inner = min(knots - 2, len(values) - degree - 1)
    # Quantiles halfway between those of exposure and of distinct values give thin tails knots too.
    share = np.cumsum(exposure / exposure.sum() + 1 / len(values)) / 2
    places = np.searchsorted(share, np.arange(1, inner + 1) / (inner + 1) + 1e-9)
    middle = along[np.unique(np.clip(places, 1, len(values) - 2))]
    vector = np.concatenate([[along[0]] * (degree + 1), middle, [along[-1]] * (degree + 1)])
    peaks = origin + scale * np.expm1(_peaks(vector, degree)) if scale else _peaks(vector, degree)
    labels = tuple(f"spline {i + 1} (near {peak:.4g})" for i, peak in enumerate(peaks))
    labels += (f"{origin:.4g} or less",) * floor
    return Term(labels, 0, True, tuple(vector.tolist()), degree, origin, scale, floor)


def _peaks(knots: np.ndarray, degree: int) -> np.ndarray:
    return np.convolve(knots[1:-1], np.ones(degree) / degree, "valid")


def _long_tail(values: np.ndarray, share: np.ndarray) -> tuple[float, float, bool]:
    """A term's `origin`, `scale` and `floor`: all nothing, unless the values have a long tail."""
    gaps = (values - share @ values) / np.ptp(values)
    heaviest = int(share.argmax())
    floor = bool(share[heaviest] >= _FLOOR_SHARE and share[:heaviest].sum() <= _BELOW_FLOOR)
    start = heaviest if floor else 0
    skewed = share @ gaps**3 > _LONG_SKEWNESS * (share @ gaps**2) ** 1.5
    if not skewed or len(values) - start < _LONG_VALUES:
        return 0.0, 0.0, False
    above = np.cumsum(share[start + 1 :])
    quartile = values[start + 1 + np.searchsorted(above, above[-1] / 4)]
    return float(values[start]), float(quartile - values[start]), floor
