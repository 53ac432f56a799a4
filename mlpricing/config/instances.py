"""Estimators that a Python caller gives as objects, as the names and parameters of a file."""

import inspect
import math
import re
import sys
from typing import Any

from mlpricing.scoring.built_in import built_in_name


class Instance(str):
    """The description of an estimator that no file could name, with the estimator itself."""

    estimator: Any


def is_plain(value: Any) -> bool:
    """Whether YAML and JSON would give `value` back as it is."""
    if isinstance(value, list):
        return all(map(is_plain, value))
    if isinstance(value, dict):
        return all(type(key) is str and is_plain(each) for key, each in value.items())
    return type(value) in (str, int, bool, type(None)) or (
        isinstance(value, float) and math.isfinite(value)
    )


def given_params(estimator: Any) -> dict[str, Any]:
    """The parameters of an estimator that are not at their defaults."""
    defaults: dict[str, Any] = {}
    for base in reversed(type(estimator).__mro__):
        if inspect.isfunction(init := vars(base).get("__init__")):
            defaults |= {n: p.default for n, p in inspect.signature(init).parameters.items()}
    return {
        name: value
        for name, value in estimator.get_params(deep=False).items()
        if repr(value) != repr(defaults.get(name, inspect.Parameter.empty))
    }


def name_and_params(estimator: Any) -> tuple[str, dict[str, Any]]:
    """What stands for an estimator, or its class, in an experiment."""
    kind = estimator if isinstance(estimator, type) else type(estimator)
    if not hasattr(kind, "get_params"):
        raise ValueError(f"expected a name or a scikit-learn estimator, not {estimator!r}")
    name, params = _class_name(kind), {} if kind is estimator else given_params(estimator)
    if name and is_plain(params):
        return name, params
    estimator = kind() if kind is estimator else estimator
    instance = Instance(f"<{_described(estimator)}>")
    instance.estimator = estimator
    return instance, {}


def default_label(name: str) -> str:
    if isinstance(name, Instance):
        kind = type(name.estimator)
        name = _class_name(kind) or kind.__name__
    return name.rpartition(":")[2]


def _class_name(kind: type) -> str | None:
    """A built-in's short name, or else `module:Class` by the shortest module that has it."""
    if name := built_in_name(kind):
        return name
    parts = kind.__module__.split(".")
    for module in (".".join(parts[: count + 1]) for count in range(len(parts))):
        if getattr(sys.modules.get(module), "__dict__", {}).get(kind.__name__) is kind:
            return f"{module}:{kind.__name__}"
    return None


def _described(value: Any) -> str:
    """Like `repr`, but never shortened, and the same in every process."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_described, value))}]"
    if hasattr(value, "get_params") and not isinstance(value, type):
        given = (f"{name}={_described(each)}" for name, each in given_params(value).items())
        return f"{type(value).__name__}({', '.join(given)})"
    return re.sub(r" at 0x\w+", "", repr(value))
