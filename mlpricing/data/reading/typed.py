"""Sources whose values carry their own types: Parquet, DataFrames and the cells of a sheet."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection

from mlpricing.data.database import literal
from mlpricing.data.reading.raw import RawTable, Request, fresh_name, path_literal
from mlpricing.errors import InputError
from mlpricing.scoring.values.arrays import plain_values, true_number, unfit_content
from mlpricing.scoring.values.frames import FRAME, with_index
from mlpricing.scoring.values.headers import matching
from mlpricing.scoring.values.levels import level_text

# A column's values, and the true numbers among them where the values had to become text.
Cells = tuple[pa.Array, pa.Array | None]

_UNFIT = {
    "lists": pa.types.is_nested,
    "durations": pa.types.is_duration,
    "times of day": pa.types.is_time,
}


def damaged(label: str, error: Exception) -> InputError:
    """The refusal of a file that its own library cannot read."""
    reason = str(error).strip().partition("\n")[0][:200]
    return InputError(f"{label} is damaged or cut short ({reason}). Copy or export it again.")


def open_parquet(
    connection: DuckDBPyConnection, path: Path, label: str, request: Request, lasting: bool
) -> RawTable:
    """A Parquet file as a raw table. Only its footer is read, unless DuckDB would misread it."""
    try:
        schema = pq.read_schema(path).remove_metadata()
        misread = [field.name for field in schema if _needs_pandas(field)]
        if request.count_matches(misread):
            return _open_in_memory(connection, path, label)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise damaged(label, error) from None
    names = [f"c{n}" for n in range(len(schema))]
    relation = (
        f"read_parquet({path_literal(path)}, hive_partitioning = false) AS file({', '.join(names)})"
    )

    def batches(rows: int) -> Iterator[pa.Table]:
        first = 1
        try:
            with pq.ParquetFile(path, pre_buffer=False) as file:
                for batch in file.iter_batches(rows):
                    numbers = pa.arange(first, first + len(batch))
                    yield pa.table([*batch.columns, numbers], names=[*names, "source_row"])
                    first += len(batch)
        except (pa.ArrowException, OSError) as error:
            raise damaged(label, error) from None

    row = "file_row_number + 1"
    unfit = _unfit_columns(schema)
    return RawTable(label, schema, relation, row, "parquet", batches, lasting=lasting, unfit=unfit)


def with_partitions(table: RawTable, partitions: Mapping[str, str | None]) -> RawTable:
    """Add a column of one text for each of `partitions` that the file does not hold itself."""
    added = {k: v for k, v in partitions.items() if not matching(k, table.schema.names)}
    if not added:
        return table
    values = {f"c{n}": value for n, value in enumerate(added.values(), len(table.schema))}
    constants = ", ".join(f"{literal(value)}::VARCHAR AS {name}" for name, value in values.items())

    def batches(rows: int) -> Iterator[pa.Table]:
        for batch in table.batches(rows):
            for name, value in values.items():
                column = pa.repeat(pa.scalar(value, pa.string()), len(batch))
                batch = batch.append_column(name, column)
            yield batch

    return replace(
        table,
        schema=pa.schema([*table.schema, *((name, pa.string()) for name in added)]),
        relation=f"(SELECT *, {table.row} AS place, {constants} FROM {table.relation})",
        row="place",
        batches=batches,
    )


def _needs_pandas(field: pa.Field) -> bool:
    """pandas stores a period as a count from 1970, which would pass for another number."""
    extension = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    extension = getattr(field.type, "extension_name", extension)
    return (
        extension.startswith("pandas.")
        or pa.types.is_float16(field.type)
        or pa.types.is_decimal256(field.type)
    )


def _open_in_memory(connection: DuckDBPyConnection, path: Path, label: str) -> RawTable:
    # Reading with pandas also teaches Arrow the types that pandas adds.
    names = [field.name for field in pq.read_schema(path) if _needs_pandas(field)]
    frame = pd.read_parquet(path, columns=names, to_pandas_kwargs={"ignore_metadata": True})
    table = pq.read_table(path, partitioning=None)
    columns = [
        _cells(plain_values(frame[name])) if name in names else (column, None)
        for name, column in zip(table.column_names, table.columns, strict=True)
    ]
    numbers = pa.arange(1, len(table) + 1)
    raw = open_cells(connection, label, "parquet", table.column_names, columns, numbers)
    return replace(raw, unfit=_unfit_columns(raw.schema))


def _unfit_columns(schema: pa.Schema) -> dict[int, str]:
    return {
        position: content
        for position, stored in enumerate(schema.types)
        for content, holds in _UNFIT.items()
        if holds(stored)
    }


def open_frame(connection: DuckDBPyConnection, frame: pd.DataFrame, request: Request) -> RawTable:
    """A DataFrame as a raw table. Its rows are numbered from 1, whatever its index."""
    frame = with_index(frame, request)
    values = [_frame_values(frame.iloc[:, n]) for n in range(frame.shape[1])]
    try:
        columns = [_cells(own) for own in values]
    except UnicodeEncodeError as error:
        raise InputError(f"{FRAME} holds text that is not Unicode: {error.object!r}") from None
    headers = [str(name) for name in frame.columns]
    numbers = pa.arange(1, len(frame) + 1)
    raw = open_cells(connection, FRAME, "frame", headers, columns, numbers)
    unfit = {n: content for n, own in enumerate(values) if (content := unfit_content(own))}
    return replace(raw, unfit=unfit | _unfit_columns(raw.schema))


def _frame_values(column: "pd.Series[Any]") -> Any:
    """A column keeps its type where DuckDB reads that rightly, so that a quote gives it back."""
    if isinstance(column.dtype, pd.ArrowDtype):
        stored = column.dtype.pyarrow_dtype
        kept = not (pa.types.is_dictionary(stored) or _needs_pandas(pa.field("", stored)))
    else:
        kept = str(column.dtype).lower() == "float32"
    return column.array if kept else plain_values(column)


def open_cells(
    connection: DuckDBPyConnection,
    label: str,
    dialect: str,
    headers: Sequence[str],
    columns: Sequence[Cells],
    row_numbers: pa.Array,
) -> RawTable:
    """Columns in memory as a raw table."""
    values = {f"c{n}": cells[0] for n, cells in enumerate(columns)}
    mixed: Mapping[int, pa.Array] = {
        n: cells[1] for n, cells in enumerate(columns) if cells[1] is not None
    }
    numbers = {f"n{n}": array for n, array in mixed.items()}
    table = pa.table({**values, **numbers, "source_row": row_numbers})
    name = fresh_name("cells")
    connection.register(name, table)

    def batches(rows: int) -> Iterator[pa.Table]:
        return (table.slice(start, rows) for start in range(0, len(table), rows))

    schema = pa.schema(zip(headers, (array.type for array in values.values()), strict=True))
    return RawTable(label, schema, name, "source_row", dialect, batches, mixed=frozenset(mixed))


def python_cells(values: Sequence[Any]) -> Cells:
    """Python values, None where missing, as one typed column if they agree and as text if not."""
    types = set(map(type, values)) - {type(None)}
    if types <= {str}:
        return pa.array(values, pa.string()), None
    if types <= {int, float} or types in ({bool}, {datetime.date}):
        try:
            return pa.array(values, from_pandas=True), None
        except (pa.ArrowException, OverflowError):
            pass  # Whole numbers too long for a float keep their digits as text.
    texts = [None if value is None else level_text(value) for value in values]
    return pa.array(texts, pa.string()), pa.array(map(true_number, values), pa.float64())


def _cells(values: Any) -> Cells:
    """A column that is not sparse, and coded only if it is text, as Arrow arrays."""
    if isinstance(values, pd.Categorical):
        positions = pa.array(values.codes, mask=values.codes < 0)
        return pa.array(list(values.categories), pa.string()).take(positions), None
    if values.dtype != object and not isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return pa.array(values, from_pandas=True), None
    cells = zip(values.astype(object), pd.isna(values), strict=True)
    return python_cells([None if missing else value for value, missing in cells])
