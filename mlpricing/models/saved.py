"""Loading a saved model of either task, and checking that it still gives its prices."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mlpricing.scoring import storage
from mlpricing.scoring.model import PricingModel

if TYPE_CHECKING:
    from mlpricing.models.series.saved import SavedForecaster

CHECK_TOLERANCE = 1e-9


def load_saved(folder: Path) -> "PricingModel | SavedForecaster":
    if storage.saved_task(folder) == "pricing":
        return PricingModel.load(folder)
    from mlpricing.models.series.saved import load_forecaster

    return load_forecaster(folder)


def check_gap(model: PricingModel, folder: Path) -> float:
    """The largest relative gap between the check prices that were stored and today's."""
    check = storage.read_json(folder / storage.MANIFEST)["model"]["check"]
    prices = model.price_raw(check["rows"])
    gaps = [np.abs(prices[name] / stored - 1) for name, stored in check["prices"].items()]
    return float(np.max(gaps))
