"""A saved model of any kind as it answers `mlflow.pyfunc` and the REST server."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mlpricing.errors import InputError, nearest
from mlpricing.models.saved import load_saved
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.values.frames import read_columns
from mlpricing.scoring.values.headers import Column
from mlpricing.scoring.values.levels import levels_of
from mlpricing.scoring.values.wanted import ColumnRequest
from mlpricing.tracking.serving.answers import REQUEST, ServedPrices, bad_request
from mlpricing.tracking.serving.bodies import as_frame, leave_reading_to_the_model

if TYPE_CHECKING:
    from mlpricing.models.forecasters.saved import SavedForecaster

_ASKED = ColumnRequest(
    {"horizon": Column("horizon", "number"), "series": Column("series", "text", False)}
)


@dataclass(frozen=True)
class ServedForecasts:
    """For each row, the first `horizon` steps of its `series`, or of all of them."""

    model: "SavedForecaster"

    def __post_init__(self) -> None:
        leave_reading_to_the_model()

    def predict(self, body: Any) -> pd.DataFrame:
        with bad_request():
            asked = read_columns(as_frame(body), _ASKED, REQUEST)
            index, names = levels_of(asked.get("series", [None] * len(asked["horizon"])))
            rows = zip(asked["horizon"], np.array(names, object)[index], strict=True)
            tables = [self._answer(horizon, name) for horizon, name in rows]
        return pd.concat(tables, ignore_index=True) if tables else self.model.forecast().head(0)

    def _answer(self, horizon: float, name: str | None) -> pd.DataFrame:
        if not (horizon.is_integer() and 1 <= horizon <= self.model.horizon):
            raise InputError(f"horizon {horizon:g}: expected a step from 1 to {self.model.horizon}")
        table = self.model.forecast(int(horizon))
        if name is None:
            return table
        if name not in set(table["series"]):
            raise InputError(f"there is no series {name!r}.{nearest(name, set(table['series']))}")
        return table[table["series"] == name]

    def get_raw_model(self) -> "SavedForecaster":
        return self.model


def _load_pyfunc(folder: str) -> ServedPrices | ServedForecasts:
    """MLflow calls this by its name, which saved models therefore fix for good."""
    model = load_saved(Path(folder))
    return ServedPrices(model) if isinstance(model, PricingModel) else ServedForecasts(model)
