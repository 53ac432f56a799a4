"""A source that gives its rows as Python values, copied to Parquet one batch at a time."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from duckdb import DuckDBPyConnection

from mlpricing.data.database import spill_file
from mlpricing.data.reading.raw import RawTable, Request, fresh_name
from mlpricing.data.reading.typed import open_parquet
from mlpricing.scoring.values.levels import level_text

# A Python value takes about 60 bytes, so a batch takes some tens of megabytes.
_VALUES_A_BATCH = 500_000
_SIMPLE = (str, bool, bytes, datetime.date, datetime.time, datetime.timedelta)


def rows_a_batch(width: int) -> int:
    return max(1000, _VALUES_A_BATCH // max(width, 1))


def spool(
    connection: DuckDBPyConnection,
    label: str,
    headers: Sequence[str],
    batches: Iterable[tuple[int, dict[int, Sequence[Any]]]],
    request: Request,
    scratch: Path,
) -> RawTable:
    """Copy `batches`, each a number of rows and some columns by position. The rest are empty.

    Only the last batch shows which type holds all of a column, so they wait in `scratch` till then.
    """
    names = [f"c{position}" for position in range(len(headers))]
    types: list[set[pa.DataType]] = [set() for _ in headers]
    waiting = []
    for rows, columns in batches:
        arrays = [_array(columns[n]) if n in columns else pa.nulls(rows) for n in range(len(names))]
        for known, array in zip(types, arrays, strict=True):
            known.add(array.type)
        waiting.append(scratch / fresh_name("batch"))
        batch = pa.table(arrays, names=names)
        with pa.ipc.new_file(str(waiting[-1]), batch.schema) as writer:
            writer.write_table(batch)
    schema = pa.schema(zip(names, map(_common_type, types), strict=True))
    copy = spill_file(connection, "copy")
    with pq.ParquetWriter(copy, schema) as parquet:
        for path in waiting:
            with pa.OSFile(str(path)) as file:
                parquet.write_table(pa.ipc.open_file(file).read_all().cast(schema, safe=False))
            path.unlink()
    table = open_parquet(connection, copy, label, replace(request, columns={}), lasting=True)
    return replace(table, schema=pa.schema(zip(headers, table.schema.types, strict=True)))


def _array(values: Sequence[Any]) -> pa.Array:
    """Keep the values' type where they agree, and otherwise write them as a text file would."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {datetime.datetime}:
        # The day stays as the source shows it, in any time zone.
        return pa.array([value and value.replace(tzinfo=None) for value in values])
    if kinds <= {int, float} or kinds == {Decimal} or any(kinds == {kind} for kind in _SIMPLE):
        try:
            array = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            pass  # Such as whole numbers too long for 64 bits, which keep their digits as text.
        else:
            if not pa.types.is_decimal256(array.type):
                return array
    # Only NaN differs from itself.
    texts = [None if value is None or value != value else level_text(value) for value in values]
    return pa.array(texts, pa.string())


def _common_type(types: set[pa.DataType]) -> pa.DataType:
    schemas = [pa.schema([("column", kind)]) for kind in (pa.null(), *types)]
    try:
        common = pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()
    return pa.string() if pa.types.is_decimal256(common) else common
