"""Loading a saved model of either task, with its estimators whole."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlpricing.scoring import storage
from mlpricing.scoring.built_in import form_of
from mlpricing.scoring.forms.base import STATE_FILE
from mlpricing.scoring.model import PricingModel

if TYPE_CHECKING:
    from mlpricing.models.forecasters.saved import SavedForecaster


def load_pricing(folder: Path) -> PricingModel:
    """A pricing model of any estimator, which has given its check prices."""
    from mlpricing.models.base import PricingEstimator

    return PricingModel.load(folder, PricingEstimator.load)


def load_for_prices(folder: Path) -> PricingModel:
    """As `load_pricing`, but built-in estimators are only forms, which import far less."""
    storage.saved_task(folder)
    with storage.loading(folder):
        is_built_in = all(form_of(saved["estimator"]) for saved in saved_estimators(folder))
    return PricingModel.load(folder) if is_built_in else load_pricing(folder)


def saved_estimators(folder: Path) -> list[dict[str, Any]]:
    """What each estimator of a pricing model saved, those within others included."""
    return [storage.read_json(file) for file in sorted(folder.rglob(STATE_FILE))]


def load_saved(folder: Path) -> "PricingModel | SavedForecaster":
    if storage.saved_task(folder) == "pricing":
        return load_pricing(folder)
    from mlpricing.models.forecasters.saved import load_forecaster

    return load_forecaster(folder)
