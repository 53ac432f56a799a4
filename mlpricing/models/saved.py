"""Loading a saved model of either task, with its estimators whole."""

from pathlib import Path
from typing import TYPE_CHECKING

from mlpricing.scoring import storage
from mlpricing.scoring.model import PricingModel

if TYPE_CHECKING:
    from mlpricing.models.series.saved import SavedForecaster


def load_pricing(folder: Path) -> PricingModel:
    """A pricing model of any estimator, which has given its check prices."""
    from mlpricing.models.base import PricingEstimator

    return PricingModel.load(folder, PricingEstimator.load)


def load_saved(folder: Path) -> "PricingModel | SavedForecaster":
    if storage.saved_task(folder) == "pricing":
        return load_pricing(folder)
    from mlpricing.models.series.saved import load_forecaster

    return load_forecaster(folder)
