"""Frames of other libraries, taken through Arrow's stream interface."""

from typing import Any

import pandas as pd

from ...errors import InputError


def as_pandas(table: Any) -> Any:
    """Give a Polars, DuckDB or Arrow table as a DataFrame, and anything else as it is.

    The columns keep their Arrow types, so that no id is rounded and little is copied.
    """
    if isinstance(table, pd.DataFrame | pd.Series):
        return table
    kind = type(table).__name__
    if not hasattr(type(table), "__arrow_c_stream__"):
        if hasattr(type(table), "columns"):
            raise InputError(
                f"A {kind} offers no Arrow stream. Collect it, or convert it to pandas."
            )
        return table
    import pyarrow as pa

    try:
        arrow = pa.RecordBatchReader.from_stream(table).read_all()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The {kind} cannot be read as a table: {error}") from None
    # pandas computes nothing on text that is stored as views, which is how Polars gives it.
    plain = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    columns = []
    for column in arrow.columns:
        if pa.types.is_dictionary(column.type):
            values = plain.get(column.type.value_type, column.type.value_type)
            column = column.cast(pa.dictionary(pa.int32(), values)).cast(values)
        columns.append(column.cast(plain.get(column.type, column.type)))
    return pa.table(columns, names=arrow.column_names).to_pandas(types_mapper=pd.ArrowDtype)
