"""What a fitted regressor gives away of single members, by what it holds and what it predicts."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from mlpricing.models.outside.calling import RegressorRows, is_from, predict
from mlpricing.models.outside.saving import attributes, within
from mlpricing.models.sample import Sample

# Fewer matches than this may be chance.
_LEAST_MATCHES = 10
_PROBES = 200
# A prediction this near a member's cost is a hit. A band ten times as wide shows what chance gives.
_NEAR = (0.002, 0.02)


def drop_figures_of_rows(regressor: Any, rows: RegressorRows) -> None:
    """Empty each attribute that has a figure for every training row, if no price needs it."""
    # An imputer needs its rows only where a value is missing.
    places = np.argsort(rows.X.notna().all(axis=1).to_numpy(), kind="stable")
    probes = rows.X.iloc[np.r_[places[:_PROBES], places[-_PROBES:]]]
    prices = None
    for owner, name, value in list(_per_row(regressor, {len(rows), int((rows.y > 0).sum())})):
        if prices is None:
            prices = predict(regressor, probes)
        vars(owner)[name] = None
        # Without something that it needs, a regressor may fail in any way.
        with suppress(Exception):
            if np.array_equal(predict(regressor, probes), prices):
                continue
        vars(owner)[name] = value


def holder_of_rows(regressor: Any, rows: RegressorRows, is_telling: bool) -> str | None:
    """Name a part that holds training rows, as they came or as an earlier step made them.

    If the number of rows `is_telling`, any array of that length counts.
    """
    for owner, _, _ in _per_row(regressor, {len(rows)}) if is_telling else ():
        return type(owner).__name__
    seen: dict[int, set[bytes]] = {}
    for table in _inputs(regressor, rows.X):
        if (numbers := _as_array(table)) is not None and numbers.ndim == 2:
            seen.setdefault(numbers.shape[1], set()).update(_keys(numbers))
    for owner in within(regressor):
        for value in attributes(owner).values():
            held = _as_array(value)
            if held is not None and held.ndim == 2 and _are_rows(held, seen.get(held.shape[1])):
                return type(owner).__name__
    return None


def costs_given_away(regressor: Any, sample: Sample, premium: np.ndarray) -> int:
    """Count the members whose own cost the regressor holds or predicts, beyond what chance gives.

    `sample` has identical rows in each cell, and `premium` is the prediction for them.
    """
    rates, which = np.unique(sample["cost"] / sample["exposure"], return_inverse=True)
    is_own = (rates > 0) & sample.cells.small.hidden(
        np.bincount(which, sample["records"]), np.bincount(which, sample["exposure"])
    )
    if not is_own.any():
        return 0
    gaps = np.abs(np.log(premium[is_own[which]] / rates[which][is_own[which]]))
    predicted = max(
        _beyond_chance((gaps < near).sum(), (gaps < 10 * near).sum() / 10) for near in _NEAR
    )
    arrays = (_as_array(each) for each in within(regressor))
    held = np.unique(np.concatenate([[0.0], *(own.ravel() for own in arrays if own is not None)]))
    # Costs a unit higher are no one's, but as likely to equal some count or threshold.
    decoys = np.setdiff1d(rates[is_own] + 1, rates)
    by_chance = _found(decoys, held) * is_own.sum() / max(len(decoys), 1)
    return max(predicted, _beyond_chance(_found(rates[is_own], held), by_chance))


def _beyond_chance(hits: int, by_chance: float) -> int:
    return int(hits) if hits >= _LEAST_MATCHES + 4 * by_chance else 0


def _found(values: np.ndarray, held: np.ndarray) -> int:
    """Count the positive `values` that are among the sorted `held`, but for rounding."""
    below = np.searchsorted(held, values * (1 - 1e-11))
    return int((np.searchsorted(held, values * (1 + 1e-11)) > below).sum())


def _per_row(regressor: Any, counts: set[int]) -> Iterator[tuple[Any, str, Any]]:
    counts = {count for count in counts if count >= _LEAST_MATCHES}
    for owner in within(regressor):
        for name, value in attributes(owner).items():
            shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
            if isinstance(shape, tuple) and counts & set(shape):
                yield owner, name, value


def _are_rows(held: np.ndarray, seen: set[bytes] | None) -> bool:
    # A single column, such as a scaler's quantiles, ties no value to another.
    if not seen or held.shape[1] < 2:
        return False
    keys = _keys(held)
    return len(keys & seen) >= max(_LEAST_MATCHES, len(keys) / 2)


def _keys(table: np.ndarray) -> set[bytes]:
    # Adding 0 makes one zero of the two.
    return {row.tobytes() for row in table.astype(np.float32) + np.float32(0)}


def _as_array(value: Any) -> np.ndarray | None:
    if sparse.issparse(value):
        return value.toarray()
    if is_from(value, "torch") and hasattr(value, "detach"):
        return value.detach().cpu().double().numpy()
    if isinstance(value, pd.DataFrame):
        # Text counts by its hash, which is the same in the table and in a copy of its rows.
        texts = value.select_dtypes(exclude=["number", "bool"])
        hashed = {key: pd.util.hash_array(own.to_numpy(object)) for key, own in texts.items()}
        return np.array([hashed.get(key, own) for key, own in value.items()], float).T
    if type(value).__name__ == "Tree" and is_from(value, "sklearn"):
        return value.value
    if isinstance(value, np.ndarray | pd.Series) and value.dtype.kind in "fiub":
        return np.asarray(value, float)
    return None


def _inputs(part: Any, X: Any) -> Iterator[Any]:
    """Yield `X`, and what it has become on its way into each part within `part`."""
    yield X
    if isinstance(part, Pipeline):
        *steps, last = (step for _, step in part.steps if step not in (None, "passthrough"))
        for step in steps:
            yield from _inputs(step, X)
            X = step.transform(X)
        yield from _inputs(last, X)
    elif isinstance(part, ColumnTransformer):
        for name, step, _ in part.transformers_:
            places = part._transformer_to_input_indices[name]
            if len(places):
                own = X.iloc[:, places] if isinstance(X, pd.DataFrame) else X[:, places]
                yield from _inputs(step, own)
    elif isinstance(part, FeatureUnion):
        for _, step in part.transformer_list:
            yield from _inputs(step, X)
    else:
        # A search, an ensemble or a wrapper, whose pipelines most likely got the same table.
        for value in attributes(part).values():
            for each in value if isinstance(value, list) else [value]:
                if isinstance(each, Pipeline):
                    with suppress(Exception):
                        yield from _inputs(each, X)
