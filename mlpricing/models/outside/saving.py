"""An outside regressor in a skops file, and the types that such a file may hold."""

import os
import sys
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from importlib import metadata
from pathlib import Path
from typing import Any

from mlpricing.errors import InputError
from mlpricing.models.registry import refuse_own_code, search_current_folder

FILE = "regressor.skops"
TRUST = "MLPRICING_TRUST"

# Beside what skops trusts: the fitted state of common regressors, none of which runs given code.
_COMMON = (
    "sklearn.tree._tree.Tree",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn._loss.loss.Half*",
    "sklearn._loss._loss.Cy*",
    "sklearn.compose._column_transformer.make_column_selector",
    "sklearn.neural_network._stochastic_optimizers.*Optimizer",
    "sklearn.utils._bunch.Bunch",
    "sklearn.utils.validation.check_array",
    "scipy.interpolate._bsplines.BSpline",
    "scipy._lib.array_api_compat.numpy._aliases.asarray",
    "xgboost.core.Booster",
    "xgboost.sklearn.XGB*Regressor",
    "lightgbm.basic.Booster",
    "lightgbm.sklearn.LGBMRegressor",
    "collections.OrderedDict",
    "functools.partial",
)
# Attributes with a value for each training row: those that prices need, and those they do not.
_ROWS = ("support_vectors_", "X_fit_", "X_train_", "_fit_X")
_LEFTOVERS = ("_sample_weight", "oob_prediction_")

# What this process saved came from the user's own objects.
_saved_here: set[str] = set()


def save_regressor(regressor: Any, folder: Path) -> dict[str, Any]:
    """Write the file. The answer lists its further types, and the packages that it needs."""
    import skops.io

    for part in _objects(regressor):
        if any(name in vars(part) for name in _ROWS):
            raise InputError(
                f"{type(part).__name__} keeps training rows, and a saved model may hold no member's"
            )
        for name in _LEFTOVERS:
            if name in vars(part):
                setattr(part, name, None)
    skops.io.dump(regressor, folder / FILE, compression=8)
    types = skops.io.get_untrusted_types(file=folder / FILE)
    _saved_here.update(types)
    modules = ["skops", "sklearn", *types, *(type(part).__module__ for part in _objects(regressor))]
    return {"trusted": types, "requires": _requirements(modules)}


def load_regressor(folder: Path) -> Any:
    import skops.io

    types = skops.io.get_untrusted_types(file=folder / FILE)
    if doubtful := [name for name in untrusted(types) if name not in _saved_here]:
        raise InputError(
            f"{folder}: the model holds types that could run code, and that you have not said you "
            f"trust. If you do, set {TRUST}={','.join(doubtful)}"
        )
    for name in types:
        refuse_own_code(name.rpartition(".")[0], folder)
    search_current_folder()
    try:
        return skops.io.load(folder / FILE, trusted=types)
    except ImportError as error:
        raise InputError(f"{folder}: the model needs a package that is absent: {error}") from None


def untrusted(types: Iterable[str]) -> list[str]:
    """Those of `types` that a new process would refuse."""
    allowed = [*_COMMON, *os.environ.get(TRUST, "").replace(",", " ").split()]
    return [name for name in types if not any(fnmatchcase(name, each) for each in allowed)]


def _objects(value: Any) -> Iterator[Any]:
    """Every estimator within `value`, fitted copies included."""
    if isinstance(value, list | tuple | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _objects(each)
    elif hasattr(value, "get_params") and not isinstance(value, type):
        yield value
        yield from _objects(vars(value))


def _requirements(modules: Iterable[str]) -> list[str]:
    tops = {name.partition(".")[0] for name in modules} - sys.stdlib_module_names
    owners = metadata.packages_distributions()
    found = {package for top in tops for package in owners.get(top, ())}
    return sorted(f"{package}=={metadata.version(package)}" for package in found)
