"""Delimited text. DuckDB reads a regular file directly; any other goes line by line."""

import csv
import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection

from mlpricing.data.database import literal
from mlpricing.data.reading import layout
from mlpricing.data.reading.decoding import as_utf8
from mlpricing.data.reading.raw import RawTable, Request, Shortcut, fresh_name, path_literal, stream
from mlpricing.data.reading.totals import (
    has_labelled_gap,
    is_total,
    may_be_total,
    may_have_totals,
    refuse_subtotals,
)
from mlpricing.errors import InputError
from mlpricing.progress import warn
from mlpricing.scoring.values.wanted import shorten

# In order of preference: a comma is the likeliest to stand inside a value.
_SEPARATORS = "\t;|,"
_SAMPLE_CHARACTERS = 1 << 20
_TAIL_BYTES = 1 << 16
_LAST_ROWS = 20
_BATCH_ROWS = 50_000

NumberedRow = tuple[int, list[str]]


@dataclass(frozen=True)
class _TextFile:
    path: Path
    label: str
    separator: str
    header_row: int
    headers: list[str]

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(header, pa.string()) for header in self.headers])


def open_delimited(
    connection: DuckDBPyConnection, path: Path, label: str, request: Request, scratch: Path
) -> RawTable:
    """A text file as a raw table of text columns."""
    path, line_feeds = as_utf8(path, label, request, scratch)
    with path.open(encoding="utf-8-sig", newline="") as text:
        sample = text.read(_SAMPLE_CHARACTERS)
    hint = re.match(r'"?sep=([^\r\n"])"?[^\w\r\n]*(?=[\r\n])', sample, re.IGNORECASE)
    sample = sample[hint.end() :] if hint else sample
    separator = request.options.separator or (hint[1] if hint else _find_separator(sample))
    rows = _sample_rows(sample, separator, layout.SAMPLE_ROWS + (request.options.header_row or 0))
    header = layout.find_header(rows, label, request)
    file = _TextFile(path, label, separator, header + 1, rows[header])
    line_by_line = partial(_read_line_by_line, connection, file, request, scratch)

    last_lines, closing_feeds = _last_lines(path)
    last_rows = [row for line in last_lines for row in _sample_rows(line, separator, 1)]
    last_row = last_rows[-1] if last_rows else []
    regular = (
        separator.isascii()
        and separator != " "
        and not any(layout.is_blank(row) for row in [*rows[header + 1 : header + 2], last_row])
        and layout.count_filled(last_row) >= min(2, len(file.headers))
        and not may_have_totals([*rows[header + 1 :], *last_rows], last_row, request)
    )
    lines_below = line_feeds - closing_feeds - header
    shortcut = Shortcut(
        header + 2, lines_below if regular else None, rows[header + 1 :], line_by_line
    )
    table = _read_directly(connection, file, shortcut)
    if regular and has_labelled_gap(connection, path, file.header_row, table, request):
        return replace(table, shortcut=replace(shortcut, rows=None))
    return table


def _sample_rows(sample: str, separator: str, count: int) -> list[list[str]]:
    rows = []
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        for row in itertools.islice(reader, count):
            rows.append(row)
    except csv.Error:
        pass  # Reading the whole file meets the same fault, and reports it with its row.
    return rows


def _find_separator(sample: str) -> str:
    """The separator that gives the most rows the same number of fields."""
    best = ","
    most = 0
    for separator in _SEPARATORS:
        rows = _sample_rows(sample, separator, layout.SAMPLE_ROWS)
        widths = Counter(len(row) for row in rows if not layout.is_blank(row))
        agreeing = max((count for width, count in widths.items() if width > 1), default=0)
        if agreeing > most and agreeing >= min(widths[1], 20):
            best = separator
            most = agreeing
    if most:
        return best
    if not any(separator in sample for separator in _SEPARATORS):
        rows = [row for row in _sample_rows(sample, " ", layout.SAMPLE_ROWS) if row]
        regular = len(rows) > 2 and len({len(row) for row in rows}) == 1
        if regular and any(re.fullmatch(r"[\d.]+", cell) for cell in rows[1]):
            return " "
    return max(reversed(_SEPARATORS), key=sample.partition("\n")[0].count)


def _last_lines(path: Path) -> tuple[list[str], int]:
    """The last lines, down to the last with text on it, and the number of line feeds after it."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        tail = file.read()
    text = tail.rstrip(b"\r\n")
    lines = [line.decode(errors="replace") for line in text.splitlines()[-_LAST_ROWS:]]
    return lines, tail.count(b"\n", len(text))


def _read_directly(connection: DuckDBPyConnection, file: _TextFile, shortcut: Shortcut) -> RawTable:
    columns = ", ".join(f"'c{n}': 'VARCHAR'" for n in range(len(file.headers)))
    relation = (
        f"read_csv({path_literal(file.path)}, columns = {{{columns}}}, auto_detect = false, "
        f"header = false, skip = {file.header_row}, delim = {literal(file.separator)}, "
        "quote = '\"', escape = '\"', strict_mode = true, compression = 'none', "
        "hive_partitioning = false)"
    )

    def batches(rows: int) -> Iterator[pa.Table]:
        first = shortcut.first_row
        for batch in stream(connection, f"FROM {relation}", rows):
            yield batch.append_column("source_row", pa.arange(first, first + len(batch)))
            first += len(batch)

    row = f"row_number() OVER () + {file.header_row}"
    return RawTable(
        file.label, file.schema, relation, row, file.separator, batches, shortcut=shortcut
    )


def _read_line_by_line(
    connection: DuckDBPyConnection, file: _TextFile, request: Request, scratch: Path
) -> RawTable:
    """Copy the rows that hold data, with their numbers, to a Parquet file."""
    names = [f"c{n}" for n in range(len(file.headers))]
    schema = pa.schema([*((name, pa.string()) for name in names), ("source_row", pa.int64())])
    copy = scratch / fresh_name("rows")
    last: NumberedRow = (0, [])
    rows = _fit_to_header(_without_notes(_numbered_rows(file), file), file, request)
    with pq.ParquetWriter(copy, schema) as writer:
        while batch := list(itertools.islice(rows, _BATCH_ROWS)):
            numbers, cells = zip(*batch, strict=True)
            writer.write_table(pa.table([*zip(*cells, strict=True), numbers], schema=schema))
            last = batch[-1]
    values = ", ".join(f"nullif({name}, '') AS {name}" for name in names)
    query = f"SELECT {values}, source_row FROM read_parquet({path_literal(copy)})"
    above = f"{query} WHERE source_row < {last[0]}"
    place = f"{file.label}, row {last[0]}"
    if may_be_total(last[1], request) and is_total(
        connection, f"({above})", last[1], place, request
    ):
        query = above
    refuse_subtotals(connection, f"({query})", len(names), file.label, request)
    batches = partial(stream, connection, query)
    return RawTable(file.label, file.schema, f"({query})", "source_row", file.separator, batches)


def _numbered_rows(file: _TextFile) -> Iterator[NumberedRow]:
    """The rows below the header that hold data, numbered as a spreadsheet would show them."""
    width = len(file.headers)
    number = 0
    with file.path.open(encoding="utf-8-sig", newline="") as text:
        reader = csv.reader(text, delimiter=file.separator, skipinitialspace=True, strict=True)
        try:
            for number, row in enumerate(reader, 1):
                # In a table of one column, this is how a row with a missing value is written.
                blank = layout.is_blank(row) and not (width == 1 and row in ([""], ["-"]))
                if number > file.header_row and not blank and not layout.is_remark(row, width):
                    yield number, row
        except csv.Error as error:
            raise InputError(
                f"{file.label}, row {number + 1} cannot be split into fields ({error}). Look for "
                'a quotation mark that is not closed; inside a quoted value, write it as "".'
            ) from None


def _without_notes(rows: Iterable[NumberedRow], file: _TextFile) -> Iterator[NumberedRow]:
    held: deque[NumberedRow] = deque()
    for row in rows:
        held.append(row)
        if len(held) > _LAST_ROWS:
            yield held.popleft()
    last_rows = list(held)
    kept = len(last_rows) - layout.count_notes(last_rows, len(file.headers))
    for number, note in last_rows[kept:]:
        warn(f"{file.label}, row {number} is left out as a note: '{shorten(''.join(note))}'.")
    yield from last_rows[:kept]


def _fit_to_header(
    rows: Iterable[NumberedRow], file: _TextFile, request: Request
) -> Iterator[NumberedRow]:
    """Rows may differ from the header only by empty fields at the end."""
    width = len(file.headers)
    named = max(n for n, header in enumerate(file.headers, 1) if header.strip())
    for number, row in rows:
        if len(row) == width:
            yield number, row
        elif len(row) >= named and not layout.count_filled(row[width:]):
            yield number, (row + [""] * width)[:width]
        else:
            raise InputError(_ragged(file, number, row, request))


def _ragged(file: _TextFile, number: int, row: Sequence[str], request: Request) -> str:
    width = len(file.headers)
    fields = "field" if len(row) == 1 else "fields"
    cause = (
        f"Put quotes around values that contain {file.separator!r}"
        if len(row) > width
        else "Complete or remove the row, and check that the file is not cut short"
    )
    return (
        f"{file.label}, row {number} has {len(row)} {fields}, but the header "
        f"in row {file.header_row} has {width}: '{shorten(file.separator.join(row))}'. {cause}. "
        f"If the header or separator is wrong, set {request.setting('header_row', 'N')} or "
        f"{request.setting('separator', 'CHARACTER')}."
    )
