"""A saved model as it answers `mlflow.pyfunc` and the REST server."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mlpricing.errors import InputError, nearest
from mlpricing.models.saved import load_saved
from mlpricing.scoring.frames import headers_of, numbers_of
from mlpricing.scoring.inputs import Inputs, by_cell, parse_day
from mlpricing.scoring.levels import level_text
from mlpricing.scoring.model import PricingModel

if TYPE_CHECKING:
    from mlpricing.models.series.saved import SavedForecaster


@dataclass(frozen=True)
class ServedPrices:
    """One row of `quote`'s added columns for each member."""

    model: PricingModel

    def predict(
        self, members: pd.DataFrame, params: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        with _bad_request():
            on = parse_day((params or {}).get("on"), "params.on")
            inputs = Inputs.of(self.model, headers_of(members), on, "params.on")
            values = inputs.read(members)
            prices = by_cell(self.model.price, *inputs.encode(values))
        inputs.warn_of_surprises()
        return pd.DataFrame(prices, index=members.index)

    def get_raw_model(self) -> PricingModel:
        return self.model


@dataclass(frozen=True)
class ServedForecasts:
    """For each row, the first `horizon` steps of its `series`, or of all of them."""

    model: "SavedForecaster"

    def predict(self, asked: pd.DataFrame) -> pd.DataFrame:
        with _bad_request():
            names = asked["series"] if "series" in asked else [None] * len(asked)
            rows = zip(numbers_of("horizon", asked["horizon"].array), names, strict=True)
            tables = [self._answer(horizon, name) for horizon, name in rows]
        return pd.concat(tables, ignore_index=True) if tables else self.model.forecast().head(0)

    def _answer(self, horizon: float, series: Any) -> pd.DataFrame:
        if not (horizon.is_integer() and 1 <= horizon <= self.model.horizon):
            raise InputError(f"horizon {horizon:g}: expected a step from 1 to {self.model.horizon}")
        table = self.model.forecast(int(horizon))
        if pd.isna(series):
            return table
        if (name := level_text(series)) not in set(table["series"]):
            raise InputError(f"there is no series {name!r}.{nearest(name, set(table['series']))}")
        return table[table["series"] == name]

    def get_raw_model(self) -> "SavedForecaster":
        return self.model


def _load_pyfunc(folder: str) -> ServedPrices | ServedForecasts:
    """MLflow calls this by its name, which saved models therefore fix for good."""
    model = load_saved(Path(folder))
    return ServedPrices(model) if isinstance(model, PricingModel) else ServedForecasts(model)


@contextmanager
def _bad_request() -> Iterator[None]:
    """The server shows the message of MLflow's own error, and a traceback for any other."""
    from mlflow.exceptions import MlflowException

    try:
        yield
    except InputError as error:
        raise MlflowException.invalid_parameter_value(str(error)) from None
