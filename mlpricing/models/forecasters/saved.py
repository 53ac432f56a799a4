"""A saved forecaster, as `load_model` gives it."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mlpricing.models.forecasters.base import Forecaster
from mlpricing.models.forecasters.folder import read_folder


@dataclass(frozen=True)
class SavedForecaster:
    label: str
    estimator: Forecaster

    @property
    def horizon(self) -> int:
        """The most steps that it forecasts."""
        return self.estimator.horizon_

    def forecast(self, horizon: int | None = None) -> pd.DataFrame:
        """This model's rows of `forecast.csv`, for the first `horizon` steps."""
        table = self.estimator.predict(horizon).table()
        table.insert(0, "model", self.label)
        return table


def load_forecaster(folder: Path | str) -> SavedForecaster:
    return SavedForecaster(*read_folder(Path(folder), Forecaster))
