"""A number column in SQL, once `scoring` has settled its decimal mark."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from mlpricing.data.database import literal
from mlpricing.data.reading import numbers
from mlpricing.data.reading.request import Request
from mlpricing.data.reading.survey import Field
from mlpricing.data.reading.text import widened_sql
from mlpricing.scoring.values.numbers import (
    NOT_A_NUMBER,
    Style,
    decimal_mark,
    decimals_shown,
    require_one_currency,
)


def number_column_sql(
    connection: DuckDBPyConnection,
    field: Field,
    finding: Any,
    context: Sequence[set[str]],
    request: Request,
) -> str:
    """The expression for a number column: finite, or NULL where the value is missing."""
    if field.is_ready:
        floating = pa.types.is_floating(field.stored)
        infinite, not_a_number, narrow = finding if floating else (False, False, True)
        if infinite:
            raise field.refusal(connection, f"isinf({field.value})", NOT_A_NUMBER)
        sql = widened_sql(field.value, field.stored) if narrow else field.value
        return f"nullif({sql}, 'nan'::DOUBLE)" if not_a_number else sql
    styles = Style(finding)
    column = field.marked(
        connection, lambda style: f"({numbers.style_sql(field.written)}) & {style:d} > 0"
    )
    # Programs write decimal points, and so does whoever separates fields with commas.
    points_are_usual = field.table.dialect in (",", "parquet", "frame")
    decimal = decimal_mark(column, styles, context, request, points_are_usual)
    if Style.DRESSED in styles:
        _require_one_currency(connection, field)
    if Style.DRESSED in styles or decimal == ",":
        sql = numbers.number_sql(field.written, decimal)
    else:
        sql = numbers.plain_number_sql(field.written)
    if decimals_shown(styles):
        sql = f"list_transform([{sql}], lambda x: {widened_sql('x', pa.float64())})[1]"
    return f"coalesce(n{field.position}, {sql})" if field.is_mixed else sql


def _require_one_currency(connection: DuckDBPyConnection, field: Field) -> None:
    currency = numbers.currency_sql(field.written)
    rows = connection.execute(
        f"SELECT {currency} AS sign, count(*) FROM {field.table.relation} "
        "WHERE sign IS NOT NULL GROUP BY sign"
    ).fetchall()
    column = field.marked(connection, lambda usual: f"{currency} <> {literal(usual)}")
    require_one_currency(column, dict(rows))
