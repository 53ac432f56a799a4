"""scikit-learn's forms of `X`, `y` and weights, turned into factors, claims, cost and exposure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_array, column_or_1d

from mlpricing.errors import InputError
from mlpricing.scoring.values.frames import column_of, numbers_of

# As in scikit-learn's own check. Beyond it, whole weights are more likely months than repeats.
_MOST_REPEATS = 4


class Derived:
    """Like `property`, but a plug-in that sets the attribute itself keeps its own value."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else self.compute(instance)


@dataclass(frozen=True)
class Signature:
    """How `fit` was called, which decides what `predict` and `score` take and give."""

    columns: tuple[str, ...]
    # Whether X had names, y was one column of premiums, and an exposure was given.
    named: bool = True
    single: bool = False
    exposed: bool = True


@dataclass(frozen=True)
class RowAmounts:
    """Each row's amounts, and the number of like rows that it stands for."""

    claims: np.ndarray
    cost: np.ndarray
    exposure: np.ndarray
    weight: np.ndarray
    single: bool
    exposed: bool


def factor_table(X: Any, fitted: Signature | None = None, owner: str = "") -> pd.DataFrame:
    """`X` as a DataFrame. Columns without names take those of the fit, or else x0, x1 and so on."""
    if sparse.issparse(X):
        raise TypeError("X is sparse. Give a DataFrame or a dense array, with a column a factor.")
    if not isinstance(X, pd.DataFrame) and hasattr(X, "to_pandas"):
        X = X.to_pandas()
    if has_names(X) and (fitted is None or fitted.named):
        return X
    if not isinstance(X, pd.DataFrame):
        # A list of rows that mix text and numbers must not become all text.
        mixed = isinstance(X, list) and np.asarray(X).dtype.kind == "U"
        values = np.array(X, object) if mixed else X
        X = pd.DataFrame(check_array(values, dtype=None, ensure_all_finite=False)).infer_objects()
    names = fitted.columns if fitted else [f"x{at}" for at in range(X.shape[1])]
    if X.shape[1] != len(names):
        raise InputError(
            f"X has {X.shape[1]} features, but {owner} is expecting {len(names)} features as input"
        )
    return X.set_axis(list(names), axis=1)


def has_names(X: Any) -> bool:
    if isinstance(X, pd.DataFrame):
        return not isinstance(X.columns, pd.RangeIndex)
    return hasattr(X, "to_pandas")


def amounts_of(y: Any, exposure: Any, sample_weight: Any, count: int) -> RowAmounts:
    """`y` is a DataFrame of `claims` and `cost`, or else one premium for each of `count` rows."""
    if y is None:
        raise InputError("fitting requires y to be passed, but the target y is None")
    weight = _column("sample_weight", sample_weight, count)
    if not weight.any():
        raise InputError("sample_weight: every weight is zero")
    if not isinstance(y, pd.DataFrame) or y.shape[1] == 1:
        if exposure is not None:
            raise InputError(
                "a 1-D y is the cost per unit of exposure, so give the exposure as sample_weight: "
                "fit(X, cost / exposure, sample_weight=exposure)"
            )
        premium = _column("y", column_or_1d(y, warn=True), count)
        claims = weight / _weight_of_a_row(weight) * (premium > 0)
        cost = weight * premium
        return RowAmounts(claims, cost, weight, 1.0 * (weight > 0), True, False)
    if exposure is None and "exposure" in y:
        exposure = y["exposure"]
    if exposure is None and sample_weight is not None:
        raise InputError(
            "with `claims` and `cost`, sample_weight is the number of like rows that a row stands "
            "for, and not its exposure. Give `exposure` too."
        )
    claims, cost = (
        _column(name, np.nan_to_num(numbers_of(name, column_of(y, name))), count)
        for name in ("claims", "cost")
    )
    length = _column("exposure", exposure, count)
    if not length.all():
        raise InputError(f"exposure, row {length.argmin() + 1}: it is not positive")
    return RowAmounts(claims, cost, length, weight, False, exposure is not None)


def _weight_of_a_row(weight: np.ndarray) -> float:
    """Find the weight that is worth one row of evidence, whatever the unit of the weights.

    It is Kish's Σw² / Σw, as under `data.weight`. But scikit-learn asks that a few whole weights
    equal so many repeated rows, so small whole multiples of the least weight count that way.
    """
    least = weight[weight > 0].min()
    multiples = weight / least
    if multiples.max() < _MOST_REPEATS + 0.5 and np.allclose(multiples, multiples.round(), 1e-9):
        return float(least)
    return float(weight @ weight / weight.sum())


def _column(name: str, values: Any, count: int) -> np.ndarray:
    """`count` numbers, none negative. They are all 1 where none are given."""
    if values is None:
        return np.ones(count)
    if np.shape(np.asarray(values)) != (count,) or not count:
        raise InputError(f"X and {name} must have the same number of rows, and at least one")
    numbers = numbers_of(name, np.asarray(values))
    for fault, rows in (("empty (NaN)", np.isnan(numbers)), ("negative", numbers < 0)):
        if rows.any():
            raise InputError(f"{name}, row {rows.argmax() + 1}: it is {fault}")
    return numbers
