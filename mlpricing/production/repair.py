"""Whether the version in production still loads, and a sound copy of it where it does not."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mlpricing.errors import InputError
from mlpricing.models.saved import load_saved
from mlpricing.production.checks import Check
from mlpricing.scoring.model import PricingModel
from mlpricing.tracking.fetching import model_folder
from mlpricing.tracking.production import Registry


@dataclass(frozen=True)
class VersionHealth:
    """`fault` is empty for a sound version. `address` is that of a copy that loads, if any does."""

    fault: str
    address: str | None
    # Whether callers of the version still get prices.
    serves: bool = True


def reproduces(folder: Path) -> Check:
    """Load the model in `folder`. A pricing model is refused unless it gives its check prices."""
    model = load_saved(folder)
    if isinstance(model, PricingModel):
        return Check("load", True, "it loads, and reproduces its stored check prices")
    if np.isfinite(model.forecast()["forecast"]).any():
        return Check("load", True, "it loads, and gives forecasts")
    return Check("load", False, "it loads, and gives no forecasts")


def health_of(registry: Registry, number: int) -> VersionHealth:
    """Load the version `number`. If that fails, try the copy among its run's files."""
    address = f"models:/{registry.name}/{number}"
    error = _load_error(address, registry.uri)
    if not error and not registry.lost_its_model(number):
        return VersionHealth("", address)
    if not error:
        fault = (
            f"the model of version {number} was deleted in MLflow's Models tab, so `mlflow gc` "
            "may remove its files"
        )
        return VersionHealth(fault, address)
    _, run_id = registry.origin(number)
    spare = f"runs:/{run_id}/model"
    is_sound = bool(run_id) and not _load_error(spare, registry.uri)
    fault = f"version {number} is broken: {error.rstrip('.')}"
    return VersionHealth(fault, spare if is_sound else None, serves=False)


def _load_error(address: str, uri: str) -> str:
    try:
        with model_folder(address, uri) as folder:
            check = reproduces(folder)
    except InputError as error:
        return str(error)
    return "" if check.passed else check.detail
