"""The fastest path for a clean text file: one scan, which loads it with its numbers cast."""

import re
from collections.abc import Collection
from dataclasses import replace

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection

from mlpricing.data.reading.numbers import strict_number_sql
from mlpricing.data.reading.raw import RawTable, Request, fresh_name

_PROVES_POINT = re.compile(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))")


def preload(connection: DuckDBPyConnection, table: RawTable, request: Request) -> RawTable:
    """The wanted columns as a DuckDB table; or `table` as it is, if anything is unusual."""
    shortcut = table.shortcut
    if shortcut is None or shortcut.rows is None or request.options.decimal == ",":
        return table
    positions = request.positions(table.schema.names, table.label)
    as_text = {n for alias, n in positions.items() if request.columns[alias].kind != "number"}
    numbers = set(positions.values()) - as_text
    has_points = table.dialect == "," or request.options.decimal == "."
    if not positions or (numbers and not has_points and not proves_point(table, numbers)):
        return table

    select = [
        *(f"c{n}" for n in as_text),
        *(f"{strict_number_sql(f'c{n}')} AS c{n}" for n in numbers),
    ]
    name = fresh_name("loaded")
    try:
        connection.execute(
            f"CREATE TABLE {name} AS SELECT {', '.join(select)} FROM {table.relation}"
        )
    except (duckdb.ConversionException, duckdb.InvalidInputException):
        return table
    schema = pa.schema(
        field.with_type(pa.float64()) if n in numbers else field
        for n, field in enumerate(table.schema)
    )
    row = f"rowid + {shortcut.first_row}"
    return replace(table, schema=schema, relation=name, row=row, lasting=True)


def proves_point(table: RawTable, positions: Collection[int]) -> bool:
    """Whether a text file's first rows have a number such as 0.5 in one of these columns."""
    rows = table.shortcut.sample if table.shortcut else []
    cells = (cell for row in rows for n, cell in enumerate(row) if n in positions)
    return any(map(_PROVES_POINT.fullmatch, cells))
