"""From surveys to one SQL expression for each column, or to a message about what is unclear.

What a column leaves open (1.234, 03/04/2020) is settled by the other columns of its file, and
then by the other files of the same dialect, as long as they all agree.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from mlpricing.data.database import literal
from mlpricing.data.reading import numbers, text
from mlpricing.data.reading.opening import Readable, open_source
from mlpricing.data.reading.preloading import preload, proves_point
from mlpricing.data.reading.raw import RawTable, Request, fresh_name
from mlpricing.data.reading.survey import Field, Survey, survey_table
from mlpricing.errors import InputError
from mlpricing.progress import warn
from mlpricing.scoring.values.date_columns import moments_of, orders_shown
from mlpricing.scoring.values.headers import Column
from mlpricing.scoring.values.numbers import (
    NOT_A_NUMBER,
    Style,
    decimal_mark,
    decimals_shown,
    require_one_currency,
)

_SQL_TYPES = {"text": "VARCHAR", "number": "DOUBLE", "date": "DATE", "period": "VARCHAR"}


@dataclass(frozen=True)
class Conversion:
    """A checked raw table, and the select list that turns it into the wanted columns."""

    table: RawTable
    rows: int
    positions: Mapping[str, int]
    select: Sequence[str]


@contextmanager
def conversions(
    connection: DuckDBPyConnection, source: Readable, request: Request, *, streaming: bool = False
) -> Iterator[list[Conversion]]:
    """Open and check every file of a source. Temporary copies last as long as the context."""
    with TemporaryDirectory(prefix="mlpricing-") as scratch, _in_order(connection):
        if streaming:
            request = replace(request, extent="all")
        tables = open_source(connection, source, request, Path(scratch))
        if request.notices:
            request = _with_noticed(request, tables[0])
        if not streaming:
            tables = [preload(connection, table, request) for table in tables]
        surveys = [survey_table(connection, table, request) for table in tables]
        if not any(survey.rows for survey in surveys):
            others = f", and nor have the {len(tables) - 1} other files" if tables[1:] else ""
            raise InputError(f"{tables[0].label} is empty: it has no rows of data{others}.")
        shown = [_conventions_shown(survey) for survey in surveys]
        by_dialect: dict[str, set[str]] = {}
        for survey, conventions in zip(surveys, shown, strict=True):
            by_dialect.setdefault(survey.table.dialect, set()).update(conventions)
        yield [
            _convert(connection, survey, [conventions, by_dialect[survey.table.dialect]], request)
            for survey, conventions in zip(surveys, shown, strict=True)
        ]


def _with_noticed(request: Request, table: RawTable) -> Request:
    """Add the columns of `table` that the request notices, as `noticed_0`, `noticed_1`, ..."""
    headers = table.schema.names
    positions = [n for n in request.noticed(headers, table.top()) if n not in table.unfit]
    noticed = {
        f"noticed_{place}": Column(headers[n].strip(), "text", required=False)
        for place, n in enumerate(positions)
    }
    return replace(request, columns={**request.columns, **noticed})


@contextmanager
def _in_order(connection: DuckDBPyConnection) -> Iterator[None]:
    """Row numbers rest on DuckDB keeping the order of a file, whatever the caller has set."""
    before = connection.execute("SELECT current_setting('preserve_insertion_order')").fetchall()
    connection.execute("SET preserve_insertion_order = true")
    try:
        yield
    finally:
        connection.execute(f"SET preserve_insertion_order = {before[0][0]}")


def _conventions_shown(survey: Survey) -> set[str]:
    """The decimal marks and date orders that some column of the file proves."""
    numbers = {field.position for field in survey.fields.values() if field.kind == "number"}
    shown = {"."} if proves_point(survey.table, numbers) else set()
    for alias, field in survey.fields.items():
        if field.is_ready or field.kind == "text":
            continue
        finding = survey.findings[alias]
        shown |= decimals_shown(finding) if field.kind == "number" else orders_shown(finding)
    return shown


def _convert(
    connection: DuckDBPyConnection, survey: Survey, context: Sequence[set[str]], request: Request
) -> Conversion:
    select = []
    for alias, column in request.columns.items():
        field = survey.fields.get(alias)
        finding = survey.findings.get(alias)
        if field is None or pa.types.is_null(field.stored):
            sql = "NULL"
        elif field.kind == "text" and column.as_written:
            sql = field.written
        elif field.kind == "text":
            sql = (
                _untidy_text_sql(connection, field)
                if finding and not field.is_ready
                else field.written
            )
        elif field.kind == "number":
            sql = _number_column_sql(connection, field, finding, context, request)
        else:
            sql = _date_column_sql(connection, field, finding, context, request)
        select.append(f'CAST({sql} AS {_SQL_TYPES[column.kind]}) AS "{alias}"')
    positions = {alias: field.position for alias, field in survey.fields.items()}
    return Conversion(survey.table, survey.rows, positions, select)


def _untidy_text_sql(connection: DuckDBPyConnection, field: Field) -> str:
    rounded = (
        f"contains({field.value}, 'E+') AND regexp_full_match({field.value}, {text.ROUNDED_ID})"
    )
    if connection.execute(
        f"SELECT 1 FROM {field.table.relation} WHERE {rounded} LIMIT 1"
    ).fetchall():
        problem = (
            "looks like a long id that a spreadsheet has rounded, so different ids may have "
            "become one. Export the column as text."
        )
        warn(str(field.refusal(connection, rounded, problem)))
    return text.level_sql(field.written)


def _number_column_sql(
    connection: DuckDBPyConnection,
    field: Field,
    finding: Any,
    context: Sequence[set[str]],
    request: Request,
) -> str:
    """Give the expression for a number column: finite, or NULL where the value is missing."""
    if field.is_ready:
        floating = pa.types.is_floating(field.stored)
        infinite, not_a_number, narrow = finding if floating else (False, False, True)
        if infinite:
            raise field.refusal(connection, f"isinf({field.value})", NOT_A_NUMBER)
        sql = text.widened_sql(field.value, field.stored) if narrow else field.value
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
        sql = f"list_transform([{sql}], lambda x: {text.widened_sql('x', pa.float64())})[1]"
    return f"coalesce(n{field.position}, {sql})" if field.is_mixed else sql


def _require_one_currency(connection: DuckDBPyConnection, field: Field) -> None:
    currency = numbers.currency_sql(field.written)
    rows = connection.execute(
        f"SELECT {currency} AS sign, count(*) FROM {field.table.relation} "
        "WHERE sign IS NOT NULL GROUP BY sign"
    ).fetchall()
    column = field.marked(connection, lambda usual: f"{currency} <> {literal(usual)}")
    require_one_currency(column, dict(rows))


def _date_column_sql(
    connection: DuckDBPyConnection,
    field: Field,
    finding: Any,
    context: Sequence[set[str]],
    request: Request,
) -> str:
    """Give the expression for a date or period: a lookup of the values that `scoring` parsed."""
    if field.is_ready:
        return text.local_time_sql(field.value, field.stored)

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
