"""Rows that are alike, which need to be fitted or priced only once."""

import numpy as np
import pandas as pd


def distinct_values(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but by hashing, which is faster for few values."""
    place, values = pd.factorize(column, sort=True, use_na_sentinel=False)
    return values, place


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first stands, in sorted order, and which of them each row is."""
    key, size = np.zeros(len(table), np.int64), 1
    for column in table.T:
        values, rank = distinct_values(column)
        if size * len(values) >= 2**62:
            key, size = pd.factorize(key, sort=True)[0], len(table)
        key, size = key * len(values) + rank, size * len(values)
    which, keys = pd.factorize(key, sort=True)
    first = np.full(len(keys), len(table), np.intp)
    np.minimum.at(first, which, np.arange(len(table)))
    return first, which
