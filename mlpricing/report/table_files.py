"""Writing a table of any size, batch by batch, as a file that appears whole or not at all."""

import csv
import gzip
import io
import itertools
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet
from duckdb import DuckDBPyConnection

from mlpricing.data.database import connect, literal, write_behind
from mlpricing.errors import InputError
from mlpricing.report.output import staged_file
from mlpricing.scoring.values.spreadsheet_text import guarded

Batches = Iterator[pa.Table]


def table_writer(out: Path) -> Callable[[Batches], int]:
    """A function that writes at least one batch to `out`, and returns the number of rows."""
    name = out.name.lower()
    if not name.endswith((".csv", ".csv.gz", ".txt", ".parquet")):
        raise InputError(f"--out {out}: name a file that ends in .csv, .csv.gz or .parquet")

    def write(batches: Batches) -> int:
        first = next(batches)
        with staged_file(out) as path:
            writer = _write_parquet if name.endswith(".parquet") else _write_csv
            return writer(first.schema, itertools.chain([first], batches), path)

    return write


def _write_parquet(schema: pa.Schema, batches: Batches, path: Path) -> int:
    # A dictionary of numbers takes longer to build than everything else in a quote.
    texts = [field.name for field in schema if not pa.types.is_primitive(field.type)]
    with pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=texts) as file:
        return write_behind(batches, file.write_table)


def _write_csv(schema: pa.Schema, batches: Batches, path: Path) -> int:
    """DuckDB quotes only what needs it, and writes the shortest digits that read back exactly."""
    header, piece = io.StringIO(), path.with_name(f"piece of {path.stem}.csv")
    csv.writer(header).writerow(map(guarded, schema.names))
    packed = path.suffix.lower() == ".gz"
    with connect() as connection, gzip.open(path, "wb", 3) if packed else path.open("wb") as file:
        file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")

        def append(batch: pa.Table) -> None:
            # SQL would not tell `age` from `Age`.
            columns = [_written_once(connection, column) for column in batch.columns]
            connection.register("batch", pa.table(columns, [*map(str, range(len(schema)))]))
            connection.execute(f"COPY batch TO {literal(str(piece))} (FORMAT csv, HEADER false)")
            with piece.open("rb") as written:
                shutil.copyfileobj(written, file)

        return write_behind(batches, append)


def _written_once(connection: DuckDBPyConnection, column: pa.ChunkedArray) -> Any:
    """Turn numbers that repeat, as prices do, into text once each. Digits are slow to find."""
    if not pa.types.is_float64(column.type):
        return column
    coded = column.combine_chunks().dictionary_encode()
    if 2 * len(coded.dictionary) > len(column):
        return column
    numbers = connection.from_arrow(pa.table({"number": coded.dictionary}))
    return numbers.project("number::VARCHAR").to_arrow_table()[0].take(coded.indices)
