"""Encoded factors as the table that an outside regressor gets."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.instances import given_params
from mlpricing.models.outside.calling import parts_of
from mlpricing.scoring.exact import ExactLevels
from mlpricing.scoring.factors import MISSING, Factor, Numeric

# Each factor with its codes.
Columns = Sequence[tuple[Factor, np.ndarray]]

_ENCODERS = ("ColumnTransformer", "OneHotEncoder", "OrdinalEncoder", "TargetEncoder")


def guessed_input(regressor: Any) -> str:
    """Give categories to a regressor that the user has set up to deal with them."""
    for part in parts_of(regressor):
        # Some releases of XGBoost have `enable_categorical` on by default.
        chosen = given_params(part)
        if _encodes(part) or chosen.get("enable_categorical") is True or chosen.get("cat_features"):
            return "categories"
    return "numbers"


def released_input(regressor: Any) -> str:
    """Tell what a saved model that does not name its input was fitted on."""
    for part in parts_of(regressor):
        if _encodes(part) or getattr(part, "enable_categorical", False) is True:
            return "categories"
    return "numbers"


def _encodes(part: Any) -> bool:
    lists_them = isinstance(getattr(part, "categorical_features", None), list)
    return lists_them or type(part).__name__ in _ENCODERS


def _numbers(columns: Columns) -> pd.DataFrame:
    """Make numbers without gaps: a 0/1 column for each level, and for a missing one its median."""
    table: dict[str, np.ndarray] = {}

    def add(name: str, values: np.ndarray) -> None:
        # XGBoost and LightGBM refuse brackets, commas and the like.
        name = re.sub(r"[^\w=.+-]", "_", name)
        while name in table:
            name += "_"
        table[name] = values

    for factor, codes in columns:
        if isinstance(factor, Numeric):
            add(factor.name, np.nan_to_num(codes, nan=factor.median))
            if factor.has_missing:
                add(f"{factor.name}=missing", np.isnan(codes).astype(np.uint8))
        else:
            for position, label in enumerate(factor.labels):
                add(f"{factor.name}={label}", (codes == position).astype(np.uint8))
    return pd.DataFrame(table)


def _categories(columns: Columns) -> pd.DataFrame:
    """Make a column for each factor: its numbers, or its levels as a pandas category."""
    table: dict[str, Any] = {}
    for factor, codes in columns:
        if isinstance(factor, Numeric):
            table[factor.name] = codes
        else:
            table[factor.name] = pd.Categorical.from_codes(codes.astype(int), factor.labels)
    return pd.DataFrame(table)


def _raw(columns: Columns) -> pd.DataFrame:
    """Make a column for each factor: its numbers or its text, with NaN where it is missing."""
    table: dict[str, Any] = {}
    for factor, codes in columns:
        if isinstance(factor, Numeric):
            table[factor.name] = codes
            continue
        if isinstance(factor, ExactLevels):
            texts = factor.texts_of(codes)
        else:
            texts = np.array(factor.labels, object)[codes.astype(int)]
        texts[pd.isna(texts) | (texts == MISSING)] = np.nan
        table[factor.name] = pd.Series(texts, dtype=object)
    return pd.DataFrame(table)


TABLES = {"numbers": _numbers, "categories": _categories, "raw": _raw}
