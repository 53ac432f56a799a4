"""The groupings of a quick multiplicative fit, for checks that must not wait for a model."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mlpricing.data.reading.raw import fresh_name
from mlpricing.data.training.cells import cell_keys
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.scoring.factors import Factor, Numeric


def band_keys(rows: Rows, factors: Sequence[Factor]) -> dict[str, str]:
    """Give SQL for a row's level of each factor, or the band in which tables show its number."""
    # A group, such as an employer, is no column of the rows.
    factors = [factor for factor in factors if factor.name in rows.columns]
    keys = cell_keys(rows, factors)
    for factor in factors:
        if isinstance(factor, Numeric):
            keys[factor.name] = bin_of(rows.columns[factor.name], factor.bands[1:], factor.bands)
    return keys


def with_cell_values(
    rows: Rows, keys: Mapping[str, str], cells: pd.DataFrame, values: Mapping[str, np.ndarray]
) -> Rows:
    """Give each row the `values` of its cell. `cells` are from `rows.sums` by the `keys`."""
    table = fresh_name("cell_values")
    columns = {f"cell_key{at}": cells[name] for at, name in enumerate(keys)}
    rows.connection.register(table, pd.DataFrame(columns | dict(values)))
    keyed = ", ".join(f"{sql} AS own_key{at}" for at, sql in enumerate(keys.values()))
    own_keys = ", ".join(f"own_key{at}" for at in range(len(keys)))
    same = " AND ".join(f"own_key{at} IS NOT DISTINCT FROM cell_key{at}" for at in range(len(keys)))
    source = f"""(SELECT own.* EXCLUDE ({own_keys}), {", ".join(values)}
        FROM (SELECT *, {keyed} FROM {rows.source}) own JOIN {table} ON {same})"""
    return dataclasses.replace(rows, source=source)


def numbered(table: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Give each row a number from 0 that it shares with the rows alike in `columns`."""
    if not columns:
        return np.zeros(len(table), np.intp)
    return table.groupby(list(columns), dropna=False, sort=False).ngroup().to_numpy()


def parameters_of(groupings: Sequence[np.ndarray]) -> int:
    return 1 + sum(int(groups.max()) for groups in groupings)
