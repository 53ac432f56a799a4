"""Encoded factors as the table that an outside regressor gets."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.scoring.factors import Factor, Numeric

_ENCODERS = ("ColumnTransformer", "OneHotEncoder", "OrdinalEncoder", "TargetEncoder")


def parts_of(regressor: Any) -> Iterator[Any]:
    """The regressor, and every estimator among its parameters, such as a pipeline's steps."""
    yield regressor
    for value in regressor.get_params(deep=True).values():
        if hasattr(value, "get_params") and not isinstance(value, type):
            yield value


def encodes_levels(regressor: Any) -> bool:
    """Whether the user has set the regressor up to deal with categorical columns itself."""
    return any(
        type(part).__name__ in _ENCODERS
        or getattr(part, "enable_categorical", False) is True
        or isinstance(getattr(part, "categorical_features", None), list)
        for part in parts_of(regressor)
    )


def labelled_table(factors: Sequence[Factor], codes: np.ndarray) -> pd.DataFrame:
    """A column for each factor: its numbers, or its levels as a pandas category."""
    return pd.DataFrame(
        {
            factor.name: column
            if isinstance(factor, Numeric)
            else pd.Categorical.from_codes(column.astype(int), factor.labels)
            for factor, column in zip(factors, codes.T, strict=True)
        }
    )


def numeric_table(factors: Sequence[Factor], codes: np.ndarray) -> pd.DataFrame:
    """Numbers without gaps: a 0/1 column for each level, and for a missing number its median."""
    columns: dict[str, np.ndarray] = {}

    def add(name: str, values: np.ndarray) -> None:
        # XGBoost and LightGBM refuse brackets, commas and the like.
        name = re.sub(r"[^\w=.+-]", "_", name)
        while name in columns:
            name += "_"
        columns[name] = values

    for factor, column in zip(factors, codes.T, strict=True):
        if isinstance(factor, Numeric):
            add(factor.name, np.nan_to_num(column, nan=factor.median))
            if factor.has_missing:
                add(f"{factor.name}=missing", np.isnan(column).astype(np.uint8))
        else:
            for position, label in enumerate(factor.labels):
                add(f"{factor.name}={label}", (column == position).astype(np.uint8))
    return pd.DataFrame(columns)
