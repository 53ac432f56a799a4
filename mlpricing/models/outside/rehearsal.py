"""Trying a regressor on some of the real rows, to learn in seconds what the sweep would find."""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.errors import InputError
from mlpricing.models.outside import privacy, saving
from mlpricing.models.outside.calling import (
    RegressorRows,
    explained,
    fit,
    fresh,
    predict,
    weighting,
)
from mlpricing.progress import warn

# A prime, which no setting of a regressor is likely to be, so an array this long is one of rows.
_ROWS = 1009
# Where claims are rare, rows with a cost are drawn more often.
_LEAST_WITH_COST = 151
_MOST_NAMED_COLUMNS = 12


def rehearse(
    regressor: Any, rows: RegressorRows, changes: Sequence[Mapping[str, Any]], seed: int
) -> None:
    """Refuse a regressor that fails, ignores weights, cannot be saved or keeps members' rows."""
    name = type(regressor).__name__
    weighting(regressor, rows)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fitted, rows = _first_fit(regressor, rows, seed)
        # Other combinations than it was fitted to, where even a tree of single rows must guess.
        chance = np.random.default_rng(0)
        mixed = pd.DataFrame(
            {key: own.array.take(chance.permutation(len(own))) for key, own in rows.X.items()}
        )
        probes = pd.concat([rows.X, mixed.astype(rows.X.dtypes)], ignore_index=True)
        with explained(f"{name} fails on the training rows: "):
            prices = predict(fitted, probes)
            again = predict(fit(fresh(regressor), rows, seed), probes)
        if rows.is_weighted and np.ptp(rows.y):
            _require_weighting(regressor, rows, seed, probes, prices)
        # What scikit-learn's constraints do not cover shows only in a fit.
        for change in () if hasattr(regressor, "_parameter_constraints") else changes:
            with explained(f"search: {name} fails with {change}: "):
                fit(fresh(regressor).set_params(**change), rows, seed)
        types = _require_saving(fitted, rows, probes, prices)
    for text in (str(each.message) for each in said):
        if "are not used" in text:
            raise InputError(f"{name}: {text[text.find('Parameters') :].strip()}")
    if not np.allclose(again, prices, 1e-6, 0, equal_nan=True):
        warn(
            f"{name} gives other prices in each fit. Give it a `random_state`, and draw from that."
        )
    if local := [each for each in types if each.startswith("__main__.")]:
        warn(f"{name}: no other process can load {', '.join(local)}. Move it to a module.")
    elif doubtful := saving.untrusted(types):
        warn(f"{name}: to load it in another process, set {saving.TRUST}={','.join(doubtful)}")


def _first_fit(regressor: Any, rows: RegressorRows, seed: int) -> tuple[Any, RegressorRows]:
    """Fit a draw of the rows. Should that fail, only a failure on all of them counts."""
    if len(rows) > _ROWS:
        drawn = rows.take(_draw(rows.y > 0))
        try:
            with explained(""):
                return fit(fresh(regressor), drawn, seed), drawn
        except InputError:
            pass
    columns = list(rows.X)[:_MOST_NAMED_COLUMNS]
    if rows.X.shape[1] > len(columns):
        columns.append("...")
    try:
        with explained(""):
            return fit(fresh(regressor), rows, seed), rows
    except InputError as error:
        raise InputError(
            f"{type(regressor).__name__} fails on the training rows: {str(error).rstrip('.')}. "
            f"It got the columns {', '.join(columns)}, and `input` chooses their kind."
        ) from error.__cause__


def _draw(has_cost: np.ndarray) -> np.ndarray:
    order = np.random.default_rng(0).permutation(len(has_cost))
    first = order[has_cost[order]][:_LEAST_WITH_COST]
    if has_cost[order[:_ROWS]].sum() >= len(first):
        return order[:_ROWS]
    others = order[~has_cost[order]][: _ROWS - len(first)]
    return np.random.default_rng(0).permutation(np.concatenate([first, others]))


def _require_weighting(
    regressor: Any, rows: RegressorRows, seed: int, probes: pd.DataFrame, prices: np.ndarray
) -> None:
    name = type(regressor).__name__
    tilted = replace(rows, weight=rows.weight * np.where(rows.y > np.median(rows.y), 3.0, 0.5))
    with explained(f"{name} fails on the training rows: "):
        moved = predict(fit(fresh(regressor), tilted, seed), probes)
    if np.array_equal(prices, moved) and prices.any():
        raise InputError(f"{name} ignores sample_weight, so it would ignore the exposure")


def _require_saving(
    fitted: Any, rows: RegressorRows, probes: pd.DataFrame, prices: np.ndarray
) -> list[str]:
    """Save and load the regressor, judge the copy, and give the types that loading must trust."""
    name = type(fitted).__name__
    privacy.drop_figures_of_rows(fitted, rows)
    with tempfile.TemporaryDirectory() as folder:
        try:
            with explained(""):
                types = saving.save_regressor(fitted, Path(folder))["trusted"]
                copy = saving.load_regressor(Path(folder))
                if not np.allclose(predict(copy, probes), prices, 1e-9, 0, equal_nan=True):
                    raise InputError("its prices change when it is loaded again")
        except InputError as error:
            raise InputError(
                f"{name} cannot be saved: {str(error).rstrip('.')}. Keep what it learns in NumPy "
                "arrays or PyTorch modules, or give it `save_state` and `load_state`."
            ) from error.__cause__
    if holder := privacy.holder_of_rows(copy, rows, is_telling=len(rows) == _ROWS):
        raise InputError(f"{holder} keeps training rows, and a saved model may hold no member's")
    return types
