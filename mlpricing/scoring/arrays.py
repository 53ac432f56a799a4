"""The many column types of pandas and Arrow, reduced to the few that the rules must know."""

import datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# What no rule reads as a level, a number or a date.
_UNFIT = {
    "lists": (list, tuple, set, dict, np.ndarray),
    "durations": (datetime.timedelta, np.timedelta64),
    "times of day": (datetime.time,),
}


def plain_values(values: Any) -> Any:
    """A column as an array that is not sparse or coded, unless as text. Floats have 64 bits."""
    values = values.array if isinstance(values, pd.Series | pd.Index) else values
    if type(values) is pd.arrays.NumpyExtensionArray or isinstance(values, pd.arrays.SparseArray):
        values = np.asarray(values)
    if not hasattr(values, "dtype"):
        return np.fromiter(values, object)
    if isinstance(values, pd.Categorical):
        if values.categories.inferred_type == "string":
            return values
        known = plain_values(values.categories)
        if not (isinstance(known, np.ndarray) and known.dtype.kind in "fO"):
            known = pd.array(known)
        return pd.api.extensions.take(known, values.codes, allow_fill=True)
    if isinstance(values.dtype, pd.ArrowDtype):
        return _from_arrow(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":
        return pd.array(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in "SUTc":
        return values.astype(object)
    return _floats(values) if values.dtype.kind == "f" else values


def _from_arrow(values: Any) -> Any:
    stored = values.dtype.pyarrow_dtype
    if hasattr(stored, "index_type"):
        decoded = values.__arrow_array__().cast(stored.value_type)
        return _from_arrow(pd.arrays.ArrowExtensionArray(decoded))
    if str(stored) in ("halffloat", "float", "double"):
        return _floats(values.__arrow_array__().to_numpy())
    if values.dtype.kind in "biuM" or str(stored) in ("string", "large_string"):
        return values
    return np.fromiter(values.__arrow_array__().to_pylist(), object)


def _floats(values: Any) -> np.ndarray:
    if not isinstance(values, np.ndarray):
        values = values.to_numpy(values.dtype.numpy_dtype, na_value=np.nan)
    return values if values.dtype == float else widened(values)


def widened(numbers: np.ndarray) -> np.ndarray:
    """Numbers in 64 bits. A narrower one becomes the decimal that it stands for.

    Widened as it is, a 32-bit 0.7 is 0.69999999, and falls below a band that starts at 0.7.
    """
    wide = numbers.astype(float)
    if numbers.dtype.kind != "f" or numbers.dtype.itemsize >= 8:
        return wide
    with np.errstate(all="ignore"):
        scale, result = 10.0 ** (8 - np.floor(np.log10(np.abs(wide)))), wide
        # From nine digits down to the fewest, each decimal that reads back replaces the last.
        for fewer in range(4 if numbers.dtype.itemsize == 4 else 7):
            decimal = np.rint(wide * (scale / 10**fewer)) / (scale / 10**fewer)
            result = np.where(decimal.astype(numbers.dtype) == numbers, decimal, result)
        return np.where(wide == np.trunc(wide), wide, result)


def true_number(value: object) -> float | None:
    """A value of a column of mixed types, if it is a number and not the text of one."""
    if isinstance(value, np.floating):
        return float(widened(np.asarray(value)))
    return (
        float(value) if isinstance(value, int | float | Decimal | np.integer | np.bool_) else None
    )


def unfit_content(values: Any) -> str | None:
    """What `plain_values` hold that cannot be read, if anything."""
    if values.dtype.kind == "m":
        return "durations"
    types = set(map(type, values)) if values.dtype == object else set()
    found = (what for what, own in _UNFIT.items() for kind in types if issubclass(kind, own))
    return next(found, None)
