"""Finding an estimator by name: a built-in, an entry point, or `module:Class`."""

import difflib
import importlib
import inspect
import sys
from collections.abc import Iterable, Mapping
from importlib.machinery import all_suffixes
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, TypeVar

from mlpricing.config.instances import Instance, given_params
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.built_in import BUILT_IN, built_in_name
from mlpricing.scoring.storage import MANIFEST

ENTRY_POINTS = "mlpricing.estimators"

_WRAPPERS = {name for name, entry in BUILT_IN.items() if entry.is_wrapper}

E = TypeVar("E")


def _plugins() -> dict[str, str]:
    return {point.name: point.value for point in entry_points(group=ENTRY_POINTS)}


def search_current_folder() -> None:
    """A command, unlike `python`, does not look for modules in the current folder."""
    # A library's optional import could find a file of a saved model there.
    if str(Path.cwd()) not in sys.path and _model_folder(Path.cwd()) is None:
        sys.path.append(str(Path.cwd()))


def _find(name: str) -> Any:
    if name in BUILT_IN:
        target = f"mlpricing.models.{BUILT_IN[name].estimator}"
    elif name.startswith("<"):
        raise InputError(f"{name} was an object in Python. Give it again, or name it module:NAME.")
    elif ":" in name:
        target = name
        search_current_folder()
    elif not (target := _plugins().get(name, "")):
        raise _unknown(name)
    module, _, attribute = target.partition(":")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"cannot load the estimator {name!r}: {error}") from None


def _unknown(name: str) -> InputError:
    known = sorted({*BUILT_IN, *_plugins()} - _WRAPPERS)
    hint = nearest(name, known) or f" Use one of {', '.join(known)}, or module:Class."
    return InputError(f"unknown estimator {name!r}.{hint}")


def find_estimator(name: str, base: type[E]) -> type[E]:
    """The subclass of `base` that `name` stands for."""
    found = _find(name)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"the estimator {name!r} does not suit this task: no {base.__name__}")
    return found


def build_estimator(
    name: str,
    params: Mapping[str, Any],
    base: type[E],
    seed: int = 0,
    searched: Iterable[str] = (),
    any_regressor: bool = False,
) -> E:
    """The estimator with `params` set, and the seed as its `random_state` if it has none.

    `name` stands for a class or an instance. The `searched` parameters must exist too. With
    `any_regressor`, the result need not be a `base`.
    """
    from sklearn.base import is_classifier

    from mlpricing.models.outside.calling import fresh

    if name in _WRAPPERS:
        raise _unknown(name)
    found = name.estimator if isinstance(name, Instance) else _find(name)
    kind = found if isinstance(found, type) else type(found)
    ours = issubclass(kind, base)
    if not (ours or (any_regressor and _is_regressor(kind))):
        wanted = base.__name__
        if any_regressor:
            wanted += " and no scikit-learn regressor"
        raise InputError(f"the estimator {name!r} does not suit this task: no {wanted}")
    takes = inspect.signature(kind).parameters
    try:
        required = [key for key, of in takes.items() if of.default is of.empty and key in params]
        estimator = (
            found(**{key: params[key] for key in required}) if found is kind else fresh(found)
        )
    except (TypeError, RuntimeError) as error:
        raise InputError(f"cannot build the estimator {name!r}: {error}") from None
    if not ours and hasattr(estimator, "__sklearn_tags__") and is_classifier(estimator):
        raise InputError(f"the estimator {name!r} is a classifier, and a price needs a regressor")
    known = list(estimator.get_params(deep=not ours))
    if not ours:
        # CatBoost lists only the parameters that are set.
        named = [
            key for key, of in takes.items() if of.kind not in (of.VAR_KEYWORD, of.VAR_POSITIONAL)
        ]
        known += [key for key in named if key not in known]
    # XGBoost and LightGBM take further parameters than they list.
    is_open = any(of.kind == of.VAR_KEYWORD for of in takes.values())
    for key in [*params, *searched]:
        if key not in known and (not is_open or difflib.get_close_matches(key, known, 1, 0.85)):
            hint = nearest(key, known) or f" It takes {', '.join(known) or 'none'}."
            raise InputError(f"the estimator {name!r} has no parameter {key!r}.{hint}")
    if ours and "random_state" in known and "random_state" not in given_params(estimator):
        params = {"random_state": seed, **params}
    return estimator.set_params(**params)


def _is_regressor(kind: type) -> bool:
    methods = all(hasattr(kind, method) for method in ("fit", "predict", "get_params"))
    return methods and not any(each.__module__.startswith("mlpricing.") for each in kind.__mro__)


def estimator_name(estimator: object) -> str:
    """The name under which `find_estimator` finds this estimator's class again."""
    if name := built_in_name(type(estimator)):
        return name
    target = f"{type(estimator).__module__}:{type(estimator).__qualname__}"
    for name, found in _plugins().items():
        if found == target and name not in BUILT_IN:
            return name
    return target


def saved_estimator(name: str, base: type[E], folder: Path) -> type[E]:
    """The class that the model in `folder` names."""
    if ":" in name:
        refuse_own_code(name.partition(":")[0], folder)
    return find_estimator(name, base)


def refuse_own_code(module: str, folder: Path) -> None:
    """Refuse a module whose import, or that of a package above it, would run a model's files."""
    root = _model_folder(folder) or folder.resolve()
    names = module.split(".")
    for depth in range(1, len(names) + 1):
        if ".".join(names[:depth]) in sys.modules:
            continue
        for entry in (str(Path.cwd()), *sys.path):
            stem = Path(entry, *names[:depth])
            for suffix in all_suffixes():
                for file in (Path(f"{stem}{suffix}"), stem / f"__init__{suffix}"):
                    places = (file.parent.resolve(), file.resolve()) if file.exists() else ()
                    if any(place.is_relative_to(root) for place in places):
                        raise InputError(
                            f"{folder}: the model names code in its own folder, {module!r}"
                        )


def _model_folder(place: Path) -> Path | None:
    """Find the folder of the saved model that `place` is, or lies in."""
    for home in (place.resolve(), *place.resolve().parents):
        # A project may have a model.json of its own, which has no digests.
        manifest = home / MANIFEST
        if manifest.is_file() and b'"digest"' in manifest.read_bytes():
            return home
    return None
