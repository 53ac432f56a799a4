"""The groupings of a quick multiplicative fit, for checks that must not wait for a model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlpricing.data.training.cells import cell_keys
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.scoring.factors import Factor, Numeric


def band_keys(rows: Rows, factors: Sequence[Factor]) -> dict[str, str]:
    """Give SQL for a row's level of each factor, or the band in which tables show its number."""
    keys = cell_keys(rows, factors)
    for factor in factors:
        if isinstance(factor, Numeric):
            keys[factor.name] = bin_of(rows.columns[factor.name], factor.bands[1:], factor.bands)
    return keys


def numbered(table: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Give each row a number from 0 that it shares with the rows alike in `columns`."""
    if not columns:
        return np.zeros(len(table), np.intp)
    return table.groupby(list(columns), dropna=False, sort=False).ngroup().to_numpy()


def parameters_of(groupings: Sequence[np.ndarray]) -> int:
    return 1 + sum(int(groups.max()) for groups in groupings)
