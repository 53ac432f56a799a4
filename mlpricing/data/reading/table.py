"""Read a user's files into DuckDB, with every value checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import pyarrow as pa
from duckdb import DuckDBPyConnection

from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import connect
from mlpricing.data.reading.conversion import Conversion, conversions
from mlpricing.data.reading.opening import Readable, as_source, open_source
from mlpricing.data.reading.raw import Request, fresh_name
from mlpricing.data.reading.totals import find_subtotal, subtotal_refusal
from mlpricing.scoring.values.headers import Column, matching

__all__ = ["Column", "SourceView", "column_names", "header_of", "read_frame", "read_table"]


@dataclass(frozen=True)
class SourceView:
    """A view with the wanted columns by alias, and `source_file` and `source_row`.

    An optional column that no file has is NULL, and is not in `found`. Each file has its label in
    `files`, its full path (None where it is no file) in `paths`, and all its column names in
    `headers`.
    """

    name: str
    files: tuple[str, ...]
    rows: int
    found: frozenset[str]
    paths: tuple[Path | None, ...]
    headers: tuple[Sequence[str], ...]
    # The header of each column that was noticed, by its alias.
    noticed: Mapping[str, str]

    def locate(self, source_file: int, source_row: int) -> str:
        """A row as the user finds it: "members.csv, row 12"."""
        return f"{self.files[source_file]}, row {source_row}"


def read_table(
    connection: DuckDBPyConnection,
    source: Readable,
    columns: Mapping[str, Column],
    options: ReadOptions | None = None,
    *,
    key: str = "data",
    additive: bool = False,
    notices: Callable[[str, Sequence[Any]], bool] | None = None,
) -> SourceView:
    """Read `columns`, keyed by SQL alias, from files, a database or a frame.

    Text is trimmed, and NULL when empty. Numbers are finite, and NULL when empty or NA. A month
    or year in a date column is its first day. Periods are canonical text: "2020", "2020-Q1",
    "2020-03", "2020-03-15" or a whole number. Parquet stays on disk; the rest is loaded once.

    Messages name the reading options under `key`: an experiment key, or a command-line option
    such as "--format". In an `additive` table, such as one of members or claims, no row may sum up
    others. `notices` picks further columns to read, by their header and first values.
    """
    request = Request(columns, options or ReadOptions(), key, notices=notices)
    name = fresh_name("source")
    with conversions(connection, source, request) as parts:
        queries = [_load(connection, part, index) for index, part in enumerate(parts)]
    connection.execute(f"CREATE VIEW {name} AS {_union(queries)}")
    table = SourceView(
        name,
        files=tuple(part.table.label for part in parts),
        rows=sum(part.rows for part in parts),
        found=frozenset(alias for part in parts for alias in part.positions),
        paths=tuple(part.table.path for part in parts),
        headers=tuple(part.table.schema.names for part in parts),
        noticed={
            alias: parts[0].table.schema.names[position].strip()
            for alias, position in parts[0].positions.items()
            if alias not in columns
        },
    )
    if additive and request.options.total_row is not False:
        found = {alias: column for alias, column in columns.items() if alias in table.found}
        if place := find_subtotal(connection, name, found, _written_aliases(parts)):
            raise subtotal_refusal(table.locate(*place), request)
    return table


def read_frame(
    source: Readable,
    columns: Mapping[str, Column],
    options: ReadOptions | None = None,
    *,
    key: str = "data",
) -> pd.DataFrame:
    """A small table in row order, with the columns of `read_table`'s view.

    `attrs` holds the `files` and `found` of its `SourceView`.
    """
    with connect() as connection:
        table = read_table(connection, source, columns, options, key=key)
        query = f"FROM {table.name} ORDER BY source_file, source_row"
        arrow = connection.sql(query).to_arrow_table()
    frame: pd.DataFrame = arrow.to_pandas(date_as_object=False)
    frame.attrs.update(files=table.files, found=table.found)
    return frame


def column_names(
    source: Readable, options: ReadOptions | None = None, *, key: str = "data"
) -> list[str]:
    """List the headers of a source, or of its first file, without stray spaces."""
    source = as_source(source)
    if isinstance(source, pd.DataFrame):
        headers = [str(name) for name in source.columns]
    else:
        # The search for rows of totals reads the whole file, and cannot change its headers.
        options = (options or ReadOptions()).model_copy(update={"total_row": False})
        request = Request({}, options, key, extent="headers")
        with connect() as connection, TemporaryDirectory(prefix="mlpricing-") as scratch:
            (table,) = open_source(connection, source, request, Path(scratch), most_files=1)
        headers = table.schema.names
    return [header.strip() for header in headers if header.strip()]


def header_of(name: str, headers: Sequence[str]) -> str:
    """Find the header that `name` stands for. A name that finds none is given back."""
    return next((headers[position] for position in matching(name, headers)), name)


def _written_aliases(parts: list[Conversion]) -> set[str]:
    """The columns that some file stores as text, and that could therefore hold a label."""
    return {
        alias
        for part in parts
        for alias, position in part.positions.items()
        if not pa.types.is_primitive(part.table.schema.types[position])
    }


def _load(connection: DuckDBPyConnection, part: Conversion, index: int) -> str:
    """A query for one file's rows that needs no temporary file."""
    table = part.table

    def query(select: list[str], row: str, relation: str) -> str:
        numbered = [*select, f"{index} AS source_file", f"CAST({row} AS BIGINT) AS source_row"]
        return f"SELECT {', '.join(numbered)} FROM {relation}"

    if table.lasting:
        return query(list(part.select), table.row, table.relation)
    name = fresh_name("loaded")
    if table.shortcut and part.select:
        # Numbering the rows while reading would keep DuckDB to one core.
        connection.execute(
            f"CREATE TABLE {name} AS SELECT {', '.join(part.select)} FROM {table.relation}"
        )
        return query(["*"], f"rowid + {table.shortcut.first_row}", name)
    connection.execute(
        f"CREATE TABLE {name} AS {query(list(part.select), table.row, table.relation)}"
    )
    return f"FROM {name}"


def _union(queries: list[str]) -> str:
    """Nested by halves, because a chain of a thousand files is deeper than DuckDB allows."""
    if len(queries) == 1:
        return queries[0]
    half = len(queries) // 2
    return f"({_union(queries[:half])}) UNION ALL ({_union(queries[half:])})"
