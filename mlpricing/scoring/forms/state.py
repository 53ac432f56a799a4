"""An estimator's attributes as JSON that gives them back as they were.

JSON alone would turn a dict's keys into text, and tuples and arrays into lists.
"""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError

_TAG = "saved as"
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "set": set, "frozenset": frozenset}


def to_json(value: Any, name: str) -> Any:
    """`name` is the attribute that holds `value`, for the message if it cannot be saved."""

    def each(values: Any) -> list[Any]:
        return [to_json(one, name) for one in values]

    kind = type(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        return {"ndarray": value.tolist(), "dtype": str(value.dtype)}
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return {_TAG: "objects", "items": each(value.ravel()), "shape": value.shape}
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple | set | frozenset):
        tag = next(tag for tag, base in _COLLECTIONS.items() if isinstance(value, base))
        return {_TAG: tag, "items": each(value)}
    if isinstance(value, dict):
        if kind is dict and all(type(key) is str and key not in (_TAG, "ndarray") for key in value):
            return dict(zip(value, each(value.values()), strict=True))
        tag = "counter" if kind is Counter else "dict"
        return {_TAG: tag, "keys": each(value), "items": each(value.values())}
    if kind is pd.Series:
        return {_TAG: "series", "keys": each(value.index), "items": each(value.tolist())}
    raise InputError(
        f"{name} holds a {kind.__name__}, which cannot be saved without a pickle. Keep numbers, "
        "text, lists, dicts and NumPy arrays there, or write `save_state` and `load_state`."
    )


def from_json(saved: Any) -> Any:
    if isinstance(saved, list):
        return [from_json(one) for one in saved]
    if not isinstance(saved, dict):
        return saved
    if set(saved) == {"ndarray", "dtype"}:
        return np.array(saved["ndarray"], saved["dtype"])
    if _TAG not in saved:
        return {key: from_json(value) for key, value in saved.items()}
    tag, items = saved[_TAG], from_json(saved["items"])
    if tag in _COLLECTIONS:
        return _COLLECTIONS[tag](items)
    if tag == "objects":
        return np.fromiter(items, object, len(items)).reshape(saved["shape"])
    pairs = dict(zip(from_json(saved["keys"]), items, strict=True))
    return {"dict": dict, "counter": Counter, "series": pd.Series}[tag](pairs)
