"""The pricing matrix: mean prices of the training rows, by combination of a few factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing import limits
from mlpricing.errors import InputError, nearest
from mlpricing.models.sample import Sample
from mlpricing.scoring.distinct import distinct_rows
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.values.headers import factor_header


@dataclass(frozen=True)
class MatrixRows:
    """`groups` gives each cell's row of `labels`, which has a column for each factor."""

    groups: np.ndarray
    labels: pd.DataFrame


def matrix_rows(factors: Sequence[Factor], codes: np.ndarray, by: Sequence[str]) -> MatrixRows:
    """The combinations of the factors `by` that occur in `codes`, in the order of their levels."""
    names = [factor.name for factor in factors]
    for name in (name for name in by if name not in names):
        raise InputError(f"matrix.by: there is no factor {name!r}.{nearest(name, names)}")
    columns = [names.index(name) for name in by]
    positions = np.array([factors[at].positions(codes[:, at]) for at in columns]).T
    first, groups = distinct_rows(positions if by else np.zeros((len(codes), 1)))
    if len(first) > limits.MATRIX_CELLS:
        raise InputError(
            f"matrix.by: {', '.join(by)} make {len(first):,} cells, and the limit is "
            f"{limits.MATRIX_CELLS:,}. Name fewer factors."
        )
    labels = {
        name: np.take(factors[column].labels, positions[first, place])
        for place, (name, column) in enumerate(zip(by, columns, strict=True))
    }
    return MatrixRows(groups, pd.DataFrame(labels, index=range(len(first))))


def pricing_matrix(
    grid: MatrixRows,
    sample: Sample,
    prices: Mapping[str, np.ndarray],
    extra: Mapping[str, np.ndarray] | None = None,
) -> pd.DataFrame:
    """Take the means of `prices` by exposure, but a severity's by claims and a share's by cost."""
    exposure = np.bincount(grid.groups, sample["exposure"])
    hidden = sample.cells.small.hidden(np.bincount(grid.groups, sample["records"]), exposure)
    actual = np.where(hidden, np.nan, np.bincount(grid.groups, sample["cost"]) / exposure)
    columns: dict[str, np.ndarray] = {"exposure": exposure, "actual_premium": actual}
    for name, price in prices.items():
        columns[name] = np.bincount(grid.groups, price * sample["exposure"]) / exposure
    for name in prices:
        benefit = name.removesuffix("severity")
        if f"premium_{name.removeprefix('share_')}" in prices and name.startswith("share_"):
            cost = prices["pure_premium"] * sample["exposure"]
            paid = np.bincount(grid.groups, prices[name] * cost)
            columns[name] = paid / np.bincount(grid.groups, cost)
        elif name.endswith("severity") and f"{benefit}frequency" in prices:
            columns[name] = columns[f"{benefit}pure_premium"] / columns[f"{benefit}frequency"]
    columns |= extra or {}
    labels = grid.labels.rename(columns=lambda name: factor_header(name, columns))
    return labels.assign(**columns)
