"""A file as DuckDB sees it before any value is parsed, and what a caller asks of it."""

import glob
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pyarrow as pa
from duckdb import DuckDBPyConnection

from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import literal
from mlpricing.data.reading.text import is_text
from mlpricing.scoring.values.frames import FRAME
from mlpricing.scoring.values.headers import matching
from mlpricing.scoring.values.wanted import ColumnRequest

# So many first rows show what kind of values a column holds.
TOP_ROWS = 200

_numbers = itertools.count(1)


@dataclass(frozen=True)
class RawTable:
    """One file or DataFrame. Its columns are `c0`, `c1`, ... in the order of `schema`."""

    label: str
    # The original headers and types.
    schema: pa.Schema
    # What follows FROM, and the expression for the row number that the user sees.
    relation: str
    row: str
    # Files of one dialect may settle each other's ambiguities: a separator, or a format's name.
    dialect: str
    # The rows in order, in batches of a given size, with the row number as `source_row`.
    batches: Callable[[int], Iterator[pa.Table]]
    # Text columns in which some cells are true numbers. Those are in `n0`, `n1`, ...
    mixed: frozenset[int] = frozenset()
    # Whether `relation` outlives the reading, so that a view can stand on it.
    lasting: bool = False
    shortcut: "Shortcut | None" = None
    # By position, what a column holds that no rule reads.
    unfit: Mapping[int, str] = field(default_factory=dict)
    # The user's file, with links resolved. None for a frame.
    path: Path | None = None

    @property
    def is_text(self) -> bool:
        """Whether it is a text file, whose dialect is its separator."""
        return len(self.dialect) == 1

    def top(self) -> list[list[Any]]:
        """Give the first values of each column of text, and none of any other."""
        positions = range(len(self.schema))
        if self.shortcut:
            return [[row[n] for row in self.shortcut.sample if n < len(row)] for n in positions]
        first = next(self.batches(TOP_ROWS), None)
        readable = [n for n in positions if first and is_text(_stored(first[f"c{n}"].type))]
        return [first[f"c{n}"].to_pylist() if first and n in readable else [] for n in positions]

    def locate(self, connection: DuckDBPyConnection, condition: str, value: str) -> tuple[int, str]:
        """The number of the first row where `condition` holds, and its `value`."""
        row, text = connection.execute(
            f"SELECT n, v FROM (SELECT {self.row} AS n, {condition} AS hit, "
            f"CAST({value} AS VARCHAR) AS v FROM {self.relation}) WHERE hit LIMIT 1"
        ).fetchall()[0]
        return row, text


@dataclass(frozen=True)
class Shortcut:
    """A text file given straight to DuckDB, on the bet that each line is one full row."""

    first_row: int
    # None where the first or last rows already show that it is lost.
    rows: int | None
    # The first rows below the header.
    sample: Sequence[Sequence[str]]
    # Reads the file line by line when the bet is lost.
    fall_back: Callable[[], RawTable]


def _stored(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def fresh_name(stem: str) -> str:
    """A name that no other table, view or type of this process has."""
    return f"{stem}_{next(_numbers)}"


def path_literal(path: Path) -> str:
    """DuckDB takes every path for a pattern, so `[` and `*` in a real name are escaped."""
    return literal(glob.escape(str(path)))


def stream(connection: DuckDBPyConnection, query: str, rows: int) -> Iterator[pa.Table]:
    """A query's result in batches, on a cursor of its own so that other queries can run."""
    with connection.cursor() as cursor:
        for batch in cursor.sql(query).to_arrow_reader(rows):
            yield pa.Table.from_batches([batch])


@dataclass(frozen=True)
class Request(ColumnRequest):
    """The wanted columns by SQL alias, with the options that only a file needs."""

    options: ReadOptions
    # How much of a source that is copied first is needed: the wanted columns, all, or no row.
    extent: Literal["wanted", "all", "headers"] = "wanted"
    # Whether to read a column that is not wanted too, as text, by its header and first values.
    notices: Callable[[str, Sequence[Any]], bool] | None = None

    def noticed(self, headers: Sequence[str], top: Sequence[Sequence[Any]]) -> list[int]:
        """List the positions of the columns that it `notices`, given the first values of each."""
        if self.notices is None:
            return []
        wanted = {n for column in self.columns.values() for n in matching(column.name, headers)}
        return [
            position
            for position, header in enumerate(headers)
            if position not in wanted
            and matching(header, headers) == [position]
            and header.strip()
            and self.notices(header, top[position])
        ]

    def kept(self, headers: Sequence[str], top: Sequence[Sequence[Any]]) -> list[int]:
        """List the positions of the columns that a copy of a source must hold."""
        if self.extent == "all":
            return list(range(len(headers)))
        wanted = {n for column in self.columns.values() for n in matching(column.name, headers)}
        return sorted({*wanted, *self.noticed(headers, top)})

    def _missing(self, name: str, headers: Sequence[str], label: str) -> str:
        message = super()._missing(name, headers, label)
        if (
            label != FRAME
            and "://" not in label
            and not self.count_matches(headers)
            and len(self.columns) > 1
        ):
            message += (
                f" If those are not its column names, set {self.setting('header_row', 'N')}"
                f" or {self.setting('separator', 'CHARACTER')}."
            )
        return message
