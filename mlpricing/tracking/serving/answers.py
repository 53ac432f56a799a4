"""A pricing model as it answers `mlflow.pyfunc` and the REST server.

Models carry a copy of this file and of `bodies`, so both import only `scoring` and `errors`.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...errors import InputError
from ...scoring.inputs import Inputs, cost_figures, parse_day
from ...scoring.model import PricingModel
from ...scoring.values.dates import ORDERS
from ...scoring.values.frames import headers_of
from ...scoring.values.wanted import Conventions, MissingColumn
from .bodies import as_frame, leave_reading_to_the_model

REQUEST = "the request"
SURPRISES = "surprises"


@dataclass(frozen=True)
class ServedPrices:
    """For each member, `quote`'s added columns and the surprises among its values."""

    model: PricingModel

    def __post_init__(self) -> None:
        leave_reading_to_the_model()

    def predict(self, body: Any, params: Mapping[str, Any] | None = None) -> pd.DataFrame:
        params = params or {}
        with bad_request():
            members = as_frame(body)
            on = parse_day(params.get("on"), "params.on")
            inputs = Inputs.of(self.model, headers_of(members), on, "params.on")
            further = cost_figures(self.model, params.get("quantiles"), params.get("above"))
            values = inputs.read(members, _conventions(params), "params", REQUEST)
            priced = inputs.price(values, further)
        inputs.warn_of_surprises()
        answer = pd.DataFrame(priced.prices, index=members.index)
        # MLflow would write NaN, which is not JSON, where it writes pandas' NA as null.
        answer = answer.astype(dict.fromkeys(answer.columns[answer.isna().any()], "Float64"))
        return answer.assign(**{SURPRISES: inputs.surprises_by_row(priced.rows)})

    def get_raw_model(self) -> PricingModel:
        return self.model


@contextmanager
def bad_request() -> Iterator[None]:
    """The server shows the message of MLflow's own error, and a traceback for any other."""
    from mlflow.exceptions import MlflowException

    try:
        yield
    except InputError as error:
        # Callers know MLflow's own words for this.
        opening = "Model is missing inputs: " if isinstance(error, MissingColumn) else ""
        raise MlflowException.invalid_parameter_value(f"{opening}{error}") from None


def _conventions(params: Mapping[str, Any]) -> Conventions:
    for name, choices in (("decimal", (".", ",")), ("date_order", ORDERS)):
        if params.get(name) and params[name] not in choices:
            raise InputError(f"params.{name}: expected one of {', '.join(map(repr, choices))}")
    year = params.get("latest_year") or None
    if year and not 1900 <= year <= 2200:
        raise InputError("params.latest_year: expected a year from 1900 to 2200")
    return Conventions(params.get("decimal") or None, params.get("date_order") or None, year)
