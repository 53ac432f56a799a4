"""The DuckDB connection, its intermediate results, and the only way that users' text enters SQL."""

import ctypes
import itertools
import math
import os
import re
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import pyarrow

from mlpricing.errors import InputError
from mlpricing.limits import container_bytes

_UNITS = {"k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_SMALLEST_MEMORY = 100 * 10**6
# Room for DuckDB to work at full speed. Beyond it, spilling costs less than crowding the workers.
_DEFAULT_MEMORY = 2 * 10**9
# The second version's encodings take about as little room as compression, and less time.
_QUICK_PARQUET = (
    "PARQUET_VERSION v2, COMPRESSION uncompressed, PRESERVE_ORDER false, "
    "WRITE_BLOOM_FILTER false, DICTIONARY_SIZE_LIMIT 2000"
)
# Numbers the intermediate results, so that several portfolios can share a connection.
_serial = itertools.count()
# DuckDB tells a connection's limit only rounded down.
_limits: weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, int] = weakref.WeakKeyDictionary()


def memory_bytes(size: str | None) -> int | None:
    """A size such as `4GB` or `500 MB` in bytes."""
    if size is None:
        return None
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([kmgt])i?b?", size.strip().lower())
    if not match or float(match[1]) * _UNITS[match[2]] < _SMALLEST_MEMORY:
        raise InputError(f"--memory {size}: expected a size of at least 100MB, such as 4GB")
    return int(float(match[1]) * _UNITS[match[2]])


def machine_bytes() -> int:
    """Give the memory of the machine or its container; a modest guess where neither tells."""
    if not hasattr(os, "sysconf"):
        return 8 * 10**9
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), container_bytes())


def connect(memory: int | None = None, threads: int | None = None) -> duckdb.DuckDBPyConnection:
    """A private database that spills to a temporary folder beyond `memory` bytes."""
    spill = Path(tempfile.mkdtemp(prefix="mlpricing-"))
    limit = memory or min(_DEFAULT_MEMORY, machine_bytes() // 2)
    connection = duckdb.connect(
        config={
            "memory_limit": f"{limit}B",
            "temp_directory": str(spill),
            "autoinstall_known_extensions": False,
            **({"threads": threads} if threads else {}),
        }
    )
    # In Jupyter without ipywidgets the bar is off, and DuckDB refuses even to be told so.
    if connection.execute("SELECT current_setting('enable_progress_bar')").fetchall()[0][0]:
        connection.execute("SET enable_progress_bar = false")
    _limits[connection] = limit
    weakref.finalize(connection, shutil.rmtree, spill, ignore_errors=True)
    return connection


def return_freed_memory(connection: duckdb.DuckDBPyConnection) -> None:
    """DuckDB, Arrow and the C library each keep what they have freed, where no other can use it."""
    # Setting the limit is the only way to make DuckDB flush its allocator.
    connection.execute(f"SET memory_limit = '{_limits[connection]}B'")
    pyarrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(value: object) -> str:
    """Text, a number or None as SQL. A float keeps every bit."""
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int):
        return f"({value})"
    if isinstance(value, float) and math.isfinite(value):
        # With an exponent it is a DOUBLE as it stands, and spares the planner a cast.
        return f"({value:.16e})"
    if isinstance(value, float):
        return f"'{float(value)!r}'::DOUBLE"
    return "'" + str(value).replace("'", "''") + "'"


def view(connection: duckdb.DuckDBPyConnection, label: str, query: str) -> str:
    name = f"{label}_{next(_serial)}"
    connection.execute(f"CREATE VIEW {name} AS {query}")
    return name


def column_types(connection: duckdb.DuckDBPyConnection, relation: str) -> dict[str, str]:
    described = connection.execute(f"DESCRIBE FROM {relation}").fetchall()
    return {name: kind for name, kind, *_ in described}


def has_few_levels(connection: duckdb.DuckDBPyConnection, relation: str, value: str) -> bool:
    """Looking at each level once is ten times faster for a factor, and far slower for an id."""
    few = f"20 * count(DISTINCT {value}) < count({value})"
    return bool(
        connection.execute(f"SELECT {few} FROM (FROM {relation} LIMIT 10000)").fetchall()[0][0]
    )


def store(connection: duckdb.DuckDBPyConnection, label: str, query: str) -> tuple[str, int]:
    """Keep a query's result: the table's name and its number of rows."""
    name = f"{label}_{next(_serial)}"
    [(rows,)] = connection.execute(f"CREATE TABLE {name} AS {query}").fetchall()
    return name, rows


def spill_file(connection: duckdb.DuckDBPyConnection, label: str) -> Path:
    """Name a new Parquet file in the connection's private folder, which ends with it."""
    [(folder,)] = connection.execute("SELECT current_setting('temp_directory')").fetchall()
    return Path(folder, f"{label}_{next(_serial)}.parquet")


def store_on_disk(connection: duckdb.DuckDBPyConnection, label: str, query: str) -> str:
    """Keep a large result in a `spill_file`.

    As Parquet it takes an eighth of a table's space, and leaves the memory to later queries.
    """
    path = literal(str(spill_file(connection, label)))
    connection.execute(f"COPY ({query}) TO {path} ({_QUICK_PARQUET})")
    return view(connection, label, f"FROM read_parquet({path}, hive_partitioning = false)")


def write_behind(batches: Iterable[pyarrow.Table], write: Callable[[pyarrow.Table], None]) -> int:
    """Write each batch while the next is made, and count the rows."""
    rows, writing = 0, None
    with ThreadPoolExecutor(1) as writer:
        for batch in batches:
            if writing:
                writing.result()
            writing, rows = writer.submit(write, batch), rows + len(batch)
        if writing:
            writing.result()
    return rows
