"""Sources whose values carry their own types: Parquet, DataFrames and the cells of a sheet."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection

from mlpricing.data.reading.raw import RawTable, fresh_name, path_literal
from mlpricing.data.reading.request import Request
from mlpricing.errors import InputError
from mlpricing.scoring.levels import level_text

# A column's values, and the true numbers among them where the values had to become text.
Cells = tuple[pa.Array, pa.Array | None]

_NUMBERS = (int, float, Decimal, np.integer, np.floating)


def damaged(label: str, error: Exception) -> InputError:
    """The refusal of a file that its own library cannot read."""
    reason = str(error).strip().partition("\n")[0][:200]
    return InputError(f"{label} is damaged or cut short ({reason}). Copy or export it again.")


def open_parquet(path: Path, label: str, lasting: bool) -> RawTable:
    """A Parquet file as a raw table. Only its footer is read."""
    try:
        schema = pq.read_schema(path).remove_metadata()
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
    return RawTable(label, schema, relation, row, "parquet", batches, lasting=lasting)


def open_frame(connection: DuckDBPyConnection, frame: pd.DataFrame, request: Request) -> RawTable:
    """A DataFrame as a raw table. Its rows are numbered from 1, whatever its index."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    wanted = [name for name in levels if request.count_matches([str(name)])]
    if wanted:
        frame = frame.reset_index(wanted)
    try:
        columns = [_series_cells(frame.iloc[:, n]) for n in range(frame.shape[1])]
    except UnicodeEncodeError as error:
        raise InputError(
            f"the DataFrame holds text that is not Unicode: {error.object!r}"
        ) from None
    headers = [str(name) for name in frame.columns]
    numbers = pa.arange(1, len(frame) + 1)
    return open_cells(connection, "the DataFrame", "frame", headers, columns, numbers)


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
    texts = pa.array([None if value is None else cell_text(value) for value in values], pa.string())
    numbers = [float(value) if isinstance(value, _NUMBERS) else None for value in values]
    return texts, pa.array(numbers, pa.float64())


def cell_text(value: Any) -> str:
    """A typed value as a text file would hold it."""
    if isinstance(value, str):
        return value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, Decimal):
        return format(value.normalize(), "f")
    return level_text(value) if isinstance(value, (*_NUMBERS, np.bool_)) else str(value)


def _series_cells(series: "pd.Series[Any]") -> Cells:
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        positions = pa.array(codes, mask=codes < 0)
        values, numbers = _series_cells(pd.Series(series.cat.categories))
        return values.take(positions), None if numbers is None else numbers.take(positions)
    if series.dtype == np.float16:
        series = series.astype(float)
    if series.dtype != object and not isinstance(series.dtype, pd.PeriodDtype | pd.IntervalDtype):
        try:
            return pa.array(series, from_pandas=True), None
        except (pa.ArrowException, TypeError):
            pass  # Sparse and complex columns have no Arrow type.
    cells = zip(series.astype(object), series.isna(), strict=True)
    return python_cells([None if missing else value for value, missing in cells])
