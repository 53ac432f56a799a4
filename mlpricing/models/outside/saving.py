"""An outside regressor in a skops file, and the types that such a file may hold.

What skops cannot hold is taken out first, and a small dict marks its place: PyTorch's tensors go
to a safetensors file, and a part with its own `save_state` gets a folder.
"""

import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from copy import deepcopy
from fnmatch import fnmatchcase
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from mlpricing.errors import InputError
from mlpricing.models.outside.calling import fresh, is_from
from mlpricing.models.registry import refuse_own_code, search_current_folder

FILE = "regressor.skops"
TRUST = "MLPRICING_TRUST"
_TENSORS = "tensors.safetensors"
_MARK = "set apart by mlpricing"

# Beside what skops trusts: the fitted state of common regressors, none of which runs given code.
_COMMON = (
    "sklearn.tree._tree.Tree",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn._loss.loss.Half*",
    "sklearn._loss._loss.Cy*",
    "sklearn.compose._column_transformer.make_column_selector",
    "sklearn.neural_network._stochastic_optimizers.*Optimizer",
    "sklearn.feature_selection._univariate_selection.[fr]_regression",
    "sklearn.metrics._regression.*mean_*",
    "sklearn.metrics._scorer._*Scorer",
    "sklearn.model_selection._split.*KFold",
    "sklearn.model_selection._split.ShuffleSplit",
    "numpy.dtype",
    "sklearn.utils._bunch.Bunch",
    "sklearn.utils.validation.check_array",
    "scipy.interpolate._bsplines.*BSpline",
    "scipy._*.array_api_compat.numpy._aliases.asarray",
    "xgboost.core.Booster",
    "xgboost.sklearn.XGB*Regressor",
    "lightgbm.basic.Booster",
    "lightgbm.sklearn.LGBMRegressor",
    "catboost.core.CatBoostRegressor",
    "torch.nn.modules.*.[A-Z]*",
    "collections.OrderedDict",
    "functools.partial",
)
# What skorch needs only to go on training. It would pickle them.
_FOR_TRAINING = ("callbacks_", "history_", "optimizer_", "virtual_params_")

# What this process saved came from the user's own objects.
_saved_here: set[str] = set()


def save_regressor(regressor: Any, folder: Path) -> dict[str, Any]:
    """Write the files. The answer lists the further types, and the packages that they need."""
    import skops.io

    modules = [type(part).__module__ for part in within(regressor) if hasattr(part, "get_params")]
    if not is_plain(regressor):
        regressor = _with_marks(regressor, folder)
    skops.io.dump(regressor, folder / FILE, compression=8)
    for file in folder.rglob("*"):
        if file.is_file() and _holds_pickle(file):
            raise InputError("it writes a pickle, which could run code wherever it is loaded")
    types = skops.io.get_untrusted_types(file=folder / FILE)
    _saved_here.update(types)
    if (folder / _TENSORS).exists():
        modules += ["safetensors", "torch"]
    return {"trusted": types, "requires": _requirements(["skops", "sklearn", *types, *modules])}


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
        return _without_marks(skops.io.load(folder / FILE, trusted=types), folder)
    except ImportError as error:
        raise InputError(f"{folder}: the model needs a package that is absent: {error}") from None


def untrusted(types: Iterable[str]) -> list[str]:
    """List those of `types` that a new process would refuse."""
    allowed = [*_COMMON, *os.environ.get(TRUST, "").replace(",", " ").split()]
    return [name for name in types if not any(fnmatchcase(name, each) for each in allowed)]


def is_plain(regressor: Any) -> bool:
    """Tell whether skops can hold all of it."""
    return not any(map(_kind_apart, within(regressor)))


def attributes(value: Any) -> dict[str, Any]:
    is_code = isinstance(value, type | FunctionType | ModuleType)
    return {} if is_code else dict(getattr(value, "__dict__", {}))


def within(value: Any, stop: Callable[[Any], Any] | None = None) -> Iterator[Any]:
    """Yield the value and all that it holds, each once, but nothing within what `stop` marks."""
    seen = {}
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if isinstance(value, str | bytes | int | float | None) or id(value) in seen:
            continue
        seen[id(value)] = value
        yield value
        if stop and stop(value):
            continue
        if isinstance(value, dict):
            waiting += value.values()
        elif isinstance(value, list | tuple | set):
            waiting += value
        elif isinstance(value, np.ndarray) and value.dtype == object:
            waiting += value.ravel().tolist()
        elif not is_from(value, "pandas"):
            waiting += attributes(value).values()


def _kind_apart(value: Any) -> str | None:
    """Tell what must be taken out of the skops file, and how."""
    if isinstance(value, type | ModuleType):
        return None
    if all(hasattr(type(value), name) for name in ("save_state", "load_state")):
        return None if is_from(value, "mlpricing") else "own"
    if is_from(value, "skorch") and hasattr(value, "module_"):
        return "skorch"
    if not is_from(value, "torch"):
        return None
    import torch

    kinds = {
        "parameter": torch.nn.Parameter,
        "tensor": torch.Tensor,
        "dtype": torch.dtype,
        "device": torch.device,
        "nothing": torch.optim.Optimizer | torch.optim.lr_scheduler.LRScheduler | torch.Generator,
    }
    return next((name for name, kind in kinds.items() if isinstance(value, kind)), None)


def _with_marks(regressor: Any, folder: Path) -> Any:
    """Copy the regressor with a mark in the place of each thing that is set apart."""
    tensors = {}
    # What `deepcopy` takes for copied already.
    marks: dict[int, Any] = {}
    networks = []
    parts = within(regressor, lambda each: _kind_apart(each) not in (None, "skorch"))
    for number, part in enumerate(each for each in parts if _kind_apart(each)):
        kind = _kind_apart(part)
        mark = marks[id(part)] = {_MARK: kind, "number": number}
        if kind in ("parameter", "tensor"):
            tensors[str(number)] = part.detach().cpu().contiguous().clone()
        elif kind == "dtype":
            mark["name"] = str(part).removeprefix("torch.")
        elif kind == "skorch":
            networks.append((part, mark))
        elif kind == "own":
            (own := folder / f"part_{number}").mkdir(exist_ok=True)
            mark["state"] = part.save_state(own)
            mark["unfitted"] = fresh(part)
    for network, mark in networks:
        kept = {name: own for name, own in vars(network).items() if name not in _FOR_TRAINING}
        mark["class"] = type(network)
        mark["attributes"] = deepcopy(kept, marks)
    if tensors:
        from safetensors.torch import save_file

        save_file(tensors, folder / _TENSORS)
    return deepcopy(regressor, marks)


def _without_marks(loaded: Any, folder: Path) -> Any:
    marks = [each for each in within(loaded) if isinstance(each, dict) and _MARK in each]
    if not marks:
        return loaded
    tensors = {}
    if (folder / _TENSORS).exists():
        from safetensors.torch import load

        tensors = load((folder / _TENSORS).read_bytes())
    parts = {id(mark): _restored(mark, tensors, folder) for mark in marks}
    for mark in marks:
        if mark[_MARK] == "skorch":
            vars(parts[id(mark)]).update(deepcopy(mark["attributes"], parts))
    return deepcopy(loaded, parts)


def _restored(mark: dict[str, Any], tensors: dict[str, Any], folder: Path) -> Any:
    kind = mark[_MARK]
    number = int(mark["number"])
    if kind == "own":
        mark["unfitted"].load_state(mark["state"], folder / f"part_{number}")
        return mark["unfitted"]
    if kind == "skorch":
        return object.__new__(mark["class"])
    import torch

    if kind == "parameter":
        return torch.nn.Parameter(tensors[str(number)], requires_grad=False)
    if kind == "tensor":
        return tensors[str(number)]
    if kind == "dtype":
        return {name: of for name, of in vars(torch).items() if type(of) is torch.dtype}[
            mark["name"]
        ]
    return torch.device("cpu") if kind == "device" else None


def _holds_pickle(file: Path) -> bool:
    """Look for a pickle's first and last bytes, also within an archive such as PyTorch's."""
    contents = [file.read_bytes()]
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            contents = [archive.read(name) for name in archive.namelist()]
    return any(re.match(rb"\x80[\x02-\x05]", own) and own.endswith(b".") for own in contents)


@cache
def packages_by_module() -> Mapping[str, list[str]]:
    """Find the installed packages of each top-level module. It takes a second or so."""
    return metadata.packages_distributions()


def _requirements(modules: Iterable[str]) -> list[str]:
    tops = {name.partition(".")[0] for name in modules} - sys.stdlib_module_names
    owners = packages_by_module()
    found = {package for top in tops for package in owners.get(top, ())}
    return sorted(f"{package}=={metadata.version(package)}" for package in found)
