"""Rows that are alike, which need to be fitted or priced only once."""

import numpy as np
import pandas as pd


def distinct_values(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but by counting or hashing, which need no sort."""
    if len(column) and 0 <= column.min() <= column.max() <= len(column):
        whole = column.astype(np.intp)
        if (whole == column).all():
            is_present = np.bincount(whole) > 0
            rank = np.cumsum(is_present) - 1
            return np.flatnonzero(is_present).astype(column.dtype), rank.take(whole)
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
    keys, which = distinct_values(key)
    first = np.full(len(keys), len(table), np.intp)
    np.minimum.at(first, which, np.arange(len(table)))
    return first, which
