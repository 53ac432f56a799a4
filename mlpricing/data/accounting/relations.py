"""Intermediate results, under names that let several portfolios share a connection."""

import itertools
from pathlib import Path

import duckdb

from mlpricing.data.database import literal

_serial = itertools.count()


def view(connection: duckdb.DuckDBPyConnection, label: str, query: str) -> str:
    name = f"{label}_{next(_serial)}"
    connection.execute(f"CREATE VIEW {name} AS {query}")
    return name


def store(connection: duckdb.DuckDBPyConnection, label: str, query: str) -> tuple[str, int]:
    """Keep a query's result: the table's name and its number of rows."""
    name = f"{label}_{next(_serial)}"
    [(rows,)] = connection.execute(f"CREATE TABLE {name} AS {query}").fetchall()
    return name, rows


def store_on_disk(connection: duckdb.DuckDBPyConnection, label: str, query: str) -> str:
    """Keep a large result in the connection's private spill folder, which ends with it.

    As Parquet it takes an eighth of a table's space, and leaves the memory to later queries.
    """
    [(folder,)] = connection.execute("SELECT current_setting('temp_directory')").fetchall()
    path = literal(str(Path(folder, f"{label}_{next(_serial)}.parquet")))
    options = "PRESERVE_ORDER false, WRITE_BLOOM_FILTER false, DICTIONARY_SIZE_LIMIT 2000"
    connection.execute(f"COPY ({query}) TO {path} ({options})")
    return view(connection, label, f"FROM read_parquet({path}, hive_partitioning = false)")
