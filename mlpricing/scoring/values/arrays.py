"""The many column types of pandas and Arrow, reduced to the few that the rules must know."""

import datetime
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# A decimal of so many digits survives 32 bits.
SURE_DIGITS = 6
# Halves, quarters and so on down to this share are exact in any width, and mean what they are.
EXACT_FRACTIONS = 64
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
    return widened(values)


def widened(numbers: np.ndarray) -> np.ndarray:
    """Floats in 64 bits. A narrower one becomes the decimal that it stands for.

    Widened as it is, a 32-bit 0.7 is 0.699999988079071, and falls below a band that starts at 0.7.
    Where another program has done that already, a decimal of six digits is still recognised.
    """
    wide = np.asarray(numbers, float)
    with np.errstate(all="ignore"):
        if numbers.dtype.itemsize < 8:
            fewest = SURE_DIGITS if numbers.dtype.itemsize == 4 else 3
            places = np.flatnonzero(wide != np.trunc(wide))
            return _as_decimals(wide, places, numbers.dtype, range(9, fewest - 1, -1))
        fractions = wide * EXACT_FRACTIONS
        places = np.flatnonzero(
            (wide.astype(np.float32) == wide) & (fractions != np.trunc(fractions))
        )
        return _as_decimals(wide, places, np.float32, [SURE_DIGITS]) if len(places) else wide


def _as_decimals(
    wide: np.ndarray, places: np.ndarray, narrow: Any, digits: Iterable[int]
) -> np.ndarray:
    """At `places`, the decimal with the last of `digits` that is the same `narrow` number."""
    result, given = wide.copy(), wide.flat[places]
    magnitude = np.floor(np.log10(np.abs(given)))
    for count in digits:
        scale = 10.0 ** (count - 1 - magnitude)
        decimal = np.rint(given * scale) / scale
        fits = decimal.astype(narrow) == given
        result.flat[places[fits]] = decimal[fits]
    return result


def true_number(value: object) -> float | None:
    """A value of a column of mixed types, if it is a number and not the text of one."""
    if isinstance(value, float | np.floating):
        return float(widened(np.asarray(value)))
    return float(value) if isinstance(value, int | Decimal | np.integer | np.bool_) else None


def unfit_content(values: Any) -> str | None:
    """What `plain_values` hold that cannot be read, if anything."""
    if values.dtype.kind == "m":
        return "durations"
    types = set(map(type, values)) if values.dtype == object else set()
    found = (what for what, own in _UNFIT.items() for kind in types if issubclass(kind, own))
    return next(found, None)
