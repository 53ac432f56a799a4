"""Finding an estimator by name: a built-in, an entry point, or `module:Class`."""

import importlib
import sys
from collections.abc import Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeVar

from mlpricing.errors import InputError, nearest
from mlpricing.scoring.storage import MANIFEST

ENTRY_POINTS = "mlpricing.estimators"

_BUILT_IN = {
    "flat": "flat:Flat",
    "glm": "glm.estimator:Glm",
    "cart": "cart.estimator:Cart",
    "gbm": "gbm.estimator:Gbm",
    "blend": "blend:Blend",
    "tariff": "tariff.estimator:Tariff",
    "copula": "copula.estimator:Copula",
    "naive": "series.naive:Naive",
    "drift": "series.naive:Drift",
    "seasonal_naive": "series.naive:SeasonalNaive",
    "ets": "series.ets:Ets",
    "arima": "series.arima:Arima",
    "mlp": "series.mlp:Mlp",
    "combination": "series.combination:Combination",
    "bsts": "series.bsts.estimator:Bsts",
}

E = TypeVar("E")


def _targets() -> dict[str, str]:
    plugins = {point.name: point.value for point in entry_points(group=ENTRY_POINTS)}
    return plugins | {name: f"mlpricing.models.{target}" for name, target in _BUILT_IN.items()}


def find_estimator(name: str, base: type[E]) -> type[E]:
    """The subclass of `base` that `name` stands for."""
    if name in _BUILT_IN:
        target = f"mlpricing.models.{_BUILT_IN[name]}"
    elif ":" in name:
        target = name
        # A command, unlike `python`, does not look for modules in the current folder.
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
    elif not (target := _targets().get(name, "")):
        known = sorted(_targets())
        hint = nearest(name, known) or f" Use one of {', '.join(known)}, or module:Class."
        raise InputError(f"unknown estimator {name!r}.{hint}")
    module, _, attribute = target.partition(":")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"cannot load the estimator {name!r}: {error}") from None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"the estimator {name!r} does not suit this task: no {base.__name__}")
    return found


def build_estimator(name: str, params: Mapping[str, Any], base: type[E], seed: int = 0) -> E:
    """The estimator with `params` set, and the seed as its `random_state` if it has one."""
    estimator: Any = find_estimator(name, base)()
    known = estimator.get_params(deep=False)
    for key in params:
        if key not in known:
            hint = nearest(key, known) or f" It takes {', '.join(known) or 'none'}."
            raise InputError(f"the estimator {name!r} has no parameter {key!r}.{hint}")
    seeded = {"random_state": seed} if "random_state" in known else {}
    return estimator.set_params(**{**seeded, **params})


def estimator_name(estimator: object) -> str:
    """The name under which `find_estimator` finds this estimator's class again."""
    target = f"{type(estimator).__module__}:{type(estimator).__qualname__}"
    for name, built_in in _BUILT_IN.items():
        if target == f"mlpricing.models.{built_in}":
            return name
    return next((name for name, found in _targets().items() if found == target), target)


def saved_estimator(name: str, base: type[E], folder: Path) -> type[E]:
    """The class that the model in `folder` names. No module is imported from the folder itself."""
    module = name.partition(":")[0]
    if ":" in name and module not in sys.modules:
        # The current folder is searched for modules, and it may be the model's or hold it.
        code = Path.cwd().joinpath(*module.split("."))
        homes = [folder.resolve(), *folder.resolve().parents]
        root = next((home for home in homes if (home / MANIFEST).exists()), homes[0])
        if code.is_relative_to(root) and (code.is_dir() or code.with_suffix(".py").exists()):
            raise InputError(f"{folder}: the model names code in its own folder, {module!r}")
    return find_estimator(name, base)
