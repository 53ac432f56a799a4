"""Getting a request's body to the model as it was sent.

MLflow has no setting for this. It drops every column whose name is not exactly the signature's,
and cannot parse CSV for columns of any type. With typed columns it would take the level `NA` for
a missing value, and without a signature also `01` for `1`. It turns `instances` into columns
value by value, so that members who leave out different keys are mixed up.
"""

import csv
import functools
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, PricingWarning
from ...scoring.values.frames import IS_JSON, SEPARATOR

_MARK = "leaves_reading_to_mlpricing"
_TEXT = "mlpricing_csv"


def leave_reading_to_the_model() -> None:
    """Wrap three of MLflow's functions. Other models in the process are treated as before."""
    from mlflow import pyfunc
    from mlflow.pyfunc import scoring_server

    _wrap(pyfunc, "_validate_prediction_input", _keep_columns)
    _wrap(scoring_server, "parse_csv_input", _keep_text)
    _wrap(scoring_server, "infer_and_parse_data", _keep_records)


def as_frame(body: Any) -> pd.DataFrame:
    """A table, a list of records, one record or a mapping of columns as a DataFrame."""
    if isinstance(body, pd.DataFrame):
        text = body.attrs.get(_TEXT)
        return _text_table(text) if text and body.equals(pd.read_csv(io.StringIO(text))) else body
    if isinstance(body, dict) and any(np.ndim(own) for own in body.values()):
        columns = {
            name: [*map(_bare, own)] if np.ndim(own) else _bare(own) for name, own in body.items()
        }
        if len({len(own) for own in columns.values() if isinstance(own, list)}) > 1:
            raise InputError("the request's columns differ in length. Send null for a gap.")
        return _as_json(pd.DataFrame(columns, dtype=object))
    records = [body] if isinstance(body, dict) else body
    if not (isinstance(records, list) and all(isinstance(each, dict) for each in records)):
        raise InputError('the request has no named columns. Send {"dataframe_records": [{...}]}.')
    rows = [{name: _bare(value) for name, value in each.items()} for each in records]
    return _as_json(pd.DataFrame(rows, dtype=object))


def _as_json(parsed: Any) -> Any:
    if isinstance(parsed, pd.DataFrame):
        parsed.attrs[IS_JSON] = True
    return parsed


def _bare(value: Any) -> Any:
    """MLflow makes an array of each value whose column it does not know."""
    return value[()] if isinstance(value, np.ndarray) else value


def _wrap(module: Any, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(module, name, None)
    if original is None:
        warnings.warn(
            f"This MLflow has no {module.__name__}.{name}, so it reads requests by its own rules. "
            "Send JSON with the exact names of the model's columns, or serve with the MLflow that "
            "the model's requirements.txt names.",
            PricingWarning,
            stacklevel=2,
        )
    elif not hasattr(original, _MARK):
        wrapped = functools.partial(wrapper, original)
        setattr(wrapped, _MARK, True)
        setattr(module, name, wrapped)


def _keep_columns(
    original: Callable[..., Any], data: Any, params: Any, input_schema: Any, *rest: Any, **more: Any
) -> Any:
    is_ours = any(str(loader).startswith("mlpricing") for loader in rest[1:2])
    unchecked = is_ours and isinstance(data, pd.DataFrame | dict | list)
    return original(data, params, None if unchecked else input_schema, *rest, **more)


def _takes_any_type(schema: Any) -> bool:
    from mlflow.types.schema import AnyType

    return all(isinstance(column.type, AnyType) for column in schema.inputs)


def _keep_records(original: Callable[..., Any], data: Any, schema: Any = None) -> Any:
    if list(data) not in (["instances"], ["inputs"]):
        return _as_json(original(data, schema))
    [(form, body)] = data.items()
    are_records = isinstance(body, list) and body and all(isinstance(each, dict) for each in body)
    if schema and _takes_any_type(schema) and (are_records or isinstance(body, dict)):
        return body
    if are_records and not schema:
        # `mlflow models predict` does not say for which model it parses.
        gaps = dict.fromkeys(name for record in body for name in record)
        data = {form: [gaps | record for record in body]}
    return original(data, schema)


def _keep_text(original: Callable[..., Any], csv_input: Any, schema: Any = None) -> Any:
    from mlflow.exceptions import MlflowException

    # For such a signature, MLflow's own parser only fails.
    if schema and not _takes_any_type(schema):
        return original(csv_input, schema)
    text = csv_input.read() if hasattr(csv_input, "read") else Path(csv_input).read_text("utf-8")
    if not schema:
        # `mlflow models predict` does not say for which model it parses, so the text goes along.
        guessed = original(io.StringIO(text))
        guessed.attrs[_TEXT] = text
        return guessed
    try:
        return _text_table(text)
    except InputError as error:
        raise MlflowException.invalid_parameter_value(str(error)) from None


def _text_table(text: str) -> pd.DataFrame:
    lines = io.StringIO(text.removeprefix("\ufeff"), newline="")
    separator = max(",\t;|", key=text.lstrip().partition("\n")[0].count)
    try:
        read = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        table = [row for row in read if row]
    except csv.Error as error:
        raise InputError(f"the request's CSV cannot be split into fields: {error}") from None
    if not table:
        raise InputError("the request's CSV has no header and no rows")
    header, *rows = table
    for number, row in enumerate(rows, 1):
        if len(row) != len(header):
            raise InputError(
                f"the request, row {number} has {len(row)} fields, but the header has {len(header)}"
            )
    frame = pd.DataFrame(rows, columns=header, dtype=str)
    frame.attrs[SEPARATOR] = separator
    return frame
