"""Calling another library's regressor, so that it gives the same result in every run."""

import inspect
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from mlpricing.errors import InputError

# CatBoost lists no parameter that is unset, has several names for some, and writes a folder.
_CATBOOST_SEEDS = {"random_seed", "random_state"}
_CATBOOST_LOGGING = {"verbose", "silent", "logging_level", "verbose_eval"}
_CATBOOST_SETTINGS = {"thread_count": 1, "allow_writing_files": False}


@dataclass(frozen=True)
class RegressorRows:
    """The regressor's table, each row's cost per unit of exposure, and that exposure."""

    X: pd.DataFrame
    y: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.y)

    @property
    def is_weighted(self) -> bool:
        return not np.allclose(self.weight, self.weight[0], 1e-9, 0)

    def take(self, places: np.ndarray) -> "RegressorRows":
        X = self.X.iloc[places].reset_index(drop=True)
        return RegressorRows(X, self.y[places], self.weight[places])


def parts_of(regressor: Any) -> Iterator[Any]:
    """Yield the regressor, and every estimator among its parameters, such as a pipeline's steps."""
    yield regressor
    for value in regressor.get_params(deep=True).values():
        if hasattr(value, "get_params") and not isinstance(value, type):
            yield value


def fresh(regressor: Any) -> Any:
    """Make an unfitted copy, also of a regressor whose constructor copies what it is given."""
    try:
        return clone(regressor)
    except RuntimeError:
        return type(regressor)(**deepcopy(regressor.get_params(deep=False)))


def seeded(regressor: Any, seed: int) -> Any:
    """Give each part that has none a seed, and one thread, since the workers use the cores."""
    for part in parts_of(regressor):
        own = part.get_params(deep=False)
        wanted: dict[str, Any] = {"random_state": seed}
        # Outside scikit-learn, no `n_jobs` means every core.
        if not type(part).__module__.startswith("sklearn."):
            wanted["n_jobs"] = 1
        unset = {name: to for name, to in wanted.items() if own.get(name, 0) is None}
        if is_from(part, "catboost"):
            unset |= {name: to for name, to in _CATBOOST_SETTINGS.items() if name not in own}
            if not _CATBOOST_SEEDS & set(own):
                unset["random_seed"] = seed
            if not _CATBOOST_LOGGING & set(own):
                unset["verbose"] = False
        if unset:
            part.set_params(**unset)
    return regressor


def is_from(value: Any, package: str) -> bool:
    """Tell whether the value's class, or a base of it, is the package's, without importing that."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def weighting(regressor: Any, rows: RegressorRows) -> dict[str, Any]:
    """Give the argument of `fit` that takes the weights. Only equal weights may be left out."""
    prefix = ""
    while isinstance(regressor, Pipeline):
        step, regressor = regressor.steps[-1]
        prefix += f"{step}__"
    taken = inspect.signature(regressor.fit).parameters
    takes_any = any(each.kind == each.VAR_KEYWORD for each in taken.values())
    if "sample_weight" in taken or (takes_any and rows.is_weighted):
        return {f"{prefix}sample_weight": rows.weight}
    if rows.is_weighted:
        name = type(regressor).__name__
        raise InputError(f"{name} takes no sample_weight, which the exposure needs")
    return {}


def fit(regressor: Any, rows: RegressorRows, seed: int) -> Any:
    options = weighting(regressor, rows)
    if is_from(regressor, "catboost") and not regressor.get_params().get("cat_features"):
        options["cat_features"] = list(rows.X.select_dtypes(exclude="number"))
    with sklearn.config_context(enable_metadata_routing=False), _repeatable(seed):
        regressor.fit(rows.X, rows.y, **options)
    return regressor


def predict(regressor: Any, X: pd.DataFrame) -> np.ndarray:
    with _one_torch_thread():
        found = regressor.predict(X)
    return np.asarray(found, float).reshape(len(X))


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    """Seed the global generators, which serve each part that has no seed, and then restore them."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        random.seed(seed)
        np.random.seed(seed)
        if torch := sys.modules.get("torch"):
            stack.enter_context(torch.random.fork_rng(devices=[]))
            stack.enter_context(_one_torch_thread())
            torch.manual_seed(seed)
        yield


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """Keep PyTorch's sums in one order, on any number of workers."""
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        yield


@contextmanager
def explained(opening: str) -> Iterator[None]:
    """Turn whatever another library raises into bad input, with the first line of its message."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(f"{opening}{cause}") from error
