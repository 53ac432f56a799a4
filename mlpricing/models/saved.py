"""Loading a saved model of either task, with its estimators whole."""

import ast
import re
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlpricing.models.registry import refuse_own_code
from mlpricing.progress import warn
from mlpricing.scoring import storage
from mlpricing.scoring.built_in import form_of
from mlpricing.scoring.forms.base import STATE_FILE, Form
from mlpricing.scoring.model import PricingModel

if TYPE_CHECKING:
    from mlpricing.models.forecasters.saved import SavedForecaster

# The archive of code that a model carries for MLflow, and the folder in it of the user's modules.
CODE = "code.zip"
BROUGHT = "brought"


def load_pricing(folder: Path) -> PricingModel:
    """A pricing model of any estimator, which has given its check prices."""
    from mlpricing.models.base import PricingEstimator

    return _loaded(folder, PricingEstimator.load)


def load_for_prices(folder: Path) -> PricingModel:
    """As `load_pricing`, but built-in estimators are only forms, which import far less."""
    storage.saved_task(folder)
    with storage.loading(folder):
        is_built_in = all(form_of(saved["estimator"]) for saved in saved_estimators(folder))
    return _loaded(folder, Form.load) if is_built_in else load_pricing(folder)


def _loaded(folder: Path, load_estimator: Callable[[Path], Any]) -> PricingModel:
    for module in function_modules(folder):
        refuse_own_code(module, folder)
    model = PricingModel.load(folder, load_estimator)
    warn_of_edited_code(folder)
    return model


def function_modules(folder: Path) -> list[str]:
    """Name the modules of the user's functions by which a pricing model derives columns."""
    if storage.saved_task(folder) != "pricing":
        return []
    with storage.loading(folder):
        rules = storage.read_json(folder / storage.MANIFEST)["model"].get("derivations", ())
        return [rule["function"].partition(":")[0] for rule in rules if "function" in rule]


def saved_estimators(folder: Path) -> list[dict[str, Any]]:
    """What each estimator of a pricing model saved, those within others included."""
    return [storage.read_json(file) for file in sorted(folder.rglob(STATE_FILE))]


def load_saved(folder: Path) -> "PricingModel | SavedForecaster":
    if storage.saved_task(folder) == "pricing":
        return load_pricing(folder)
    from mlpricing.models.forecasters.saved import load_forecaster

    forecaster = load_forecaster(folder)
    warn_of_edited_code(folder)
    return forecaster


def warn_of_edited_code(folder: Path) -> None:
    """Compare the user's modules in this process with the copies that the model carries.

    The check prices show most changes, but no rows can try every entry of a lookup.
    """
    if not zipfile.is_zipfile(folder / CODE):
        return
    edited = []
    with zipfile.ZipFile(folder / CODE) as archive:
        for name in archive.namelist():
            top, *parts = name.removesuffix(".py").removesuffix("/__init__").split("/")
            if top != BROUGHT or not name.endswith(".py") or parts[0] == "mlpricing":
                continue
            file = Path(getattr(sys.modules.get(".".join(parts)), "__file__", None) or "")
            is_source = file.suffix == ".py" and file.is_file()
            if is_source and not _only_adds(archive.read(name), file.read_bytes()):
                edited.append(str(file))
    if edited:
        warn(
            f"{', '.join(edited)} differs from the copy in the model's {CODE}, so some prices may "
            "not be those that were fitted and checked. Restore it, or run the experiment again."
        )


def _only_adds(saved: bytes, present: bytes) -> bool:
    """Tell whether the code is as saved, but for comments, layout and newly named definitions."""
    try:
        before, now = (ast.parse(source).body for source in (saved, present))
    except (SyntaxError, ValueError):
        return saved == present
    words = set(re.findall(r"\w+", saved.decode(errors="replace")))
    definitions = ast.FunctionDef | ast.ClassDef
    kept = [node for node in now if not isinstance(node, definitions) or node.name in words]
    return list(map(ast.dump, before)) == list(map(ast.dump, kept))
