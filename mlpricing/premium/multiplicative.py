"""A quick multiplicative fit of the rows, for checks that must not wait for a model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlpricing.data.training.cells import cell_keys
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.scoring.factors import Factor, Numeric

# Large tables get fewer rounds. Their totals settle long before their single multipliers do.
_LEAST_ROUNDS, _MOST_ROUNDS, _MOST_WORK = 5, 200, 10_000_000


def band_keys(rows: Rows, factors: Sequence[Factor]) -> dict[str, str]:
    """By factor, SQL for a row's level, or for the band in which tables show its number."""
    keys = cell_keys(rows, factors)
    for factor in factors:
        if isinstance(factor, Numeric):
            keys[factor.name] = bin_of(rows.columns[factor.name], factor.bands[1:], factor.bands)
    return keys


def numbered(table: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """For each row, a number from 0 that it shares with the rows alike in `columns`."""
    if not columns:
        return np.zeros(len(table), np.intp)
    return table.groupby(list(columns), dropna=False, sort=False).ngroup().to_numpy()


def fitted_rates(
    groupings: Sequence[np.ndarray], amount: np.ndarray, volume: np.ndarray
) -> np.ndarray:
    """Rates per `volume`, with a multiplier for each group, that give the group's `amount`."""
    rates = np.full(len(amount), amount.sum() / volume.sum())
    totals = [np.bincount(groups, amount) for groups in groupings]
    rounds = _MOST_WORK // (len(amount) * len(groupings))
    for _ in range(min(max(rounds, _LEAST_ROUNDS), _MOST_ROUNDS)):
        largest = 0.0
        for groups, actual in zip(groupings, totals, strict=True):
            expected = np.bincount(groups, rates * volume)
            step = np.divide(actual, expected, out=np.ones(len(actual)), where=expected > 0)
            rates, largest = rates * step[groups], max(largest, np.abs(step - 1).max())
        if largest < 1e-5:
            break
    return rates


def parameters_of(groupings: Sequence[np.ndarray]) -> int:
    return 1 + sum(int(groups.max()) for groups in groupings)
