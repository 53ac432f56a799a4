"""A date or period column in SQL: a lookup of the values that `scoring` has parsed."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from mlpricing.data.database import literal
from mlpricing.data.reading.raw import fresh_name
from mlpricing.data.reading.request import Request
from mlpricing.data.reading.survey import Field
from mlpricing.data.reading.text import local_time_sql
from mlpricing.scoring.values.date_columns import moments_of


def date_column_sql(
    connection: DuckDBPyConnection,
    field: Field,
    finding: Any,
    context: Sequence[set[str]],
    request: Request,
) -> str:
    """The expression for a date or period column."""
    if field.is_ready:
        return local_time_sql(field.value, field.stored)

    def among(values: Sequence[str]) -> str:
        return f"({field.written}) IN ({', '.join(map(literal, values))})"

    moments = moments_of(field.marked(connection, among), field.kind, finding, context, request)
    results = {
        value: moment.text if field.kind == "period" else str(moment.start)
        for value, moment in moments.items()
    }
    unchanged = all(results.get(value) == value for value in finding if value is not None)
    return field.written if unchanged else _lookup_sql(connection, field, results)


def _lookup_sql(connection: DuckDBPyConnection, field: Field, results: Mapping[str, str]) -> str:
    """An enum is a hash table inside an expression; unlike a join, it keeps the rows' order."""
    if not results:
        return "NULL"
    spellings = fresh_name("spellings")
    connection.register("written_values", pa.table({"value": list(results)}))
    connection.execute(f"CREATE TYPE {spellings} AS ENUM (SELECT value FROM written_values)")
    connection.unregister("written_values")
    ordered = connection.execute(f"SELECT enum_range(NULL::{spellings})").fetchall()[0][0]
    targets = f"string_split({literal(','.join(results[value] for value in ordered))}, ',')"
    if field.kind == "date":
        targets = f"CAST({targets} AS DATE[])"
    return f"({targets})[CAST(enum_code(TRY_CAST({field.written} AS {spellings})) AS BIGINT) + 1]"
