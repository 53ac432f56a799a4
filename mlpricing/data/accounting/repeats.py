"""Members with several rows for the same time."""

from dataclasses import dataclass

import duckdb
import numpy as np
import pyarrow as pa

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, Snapshots
from mlpricing.data.accounting.members import Members
from mlpricing.data.database import store

_HASHES_A_PASS = 25_000_000  # 200 MB
_SAMPLE_ROWS = 100_000


@dataclass(frozen=True)
class Repeats:
    """`table` has `row_id`, `member` and `clash`: whether the row shares a day with another.

    With dates of cover it lists all rows of a member who has several; otherwise only the clashes.
    """

    table: str | None = None
    clashes: int = 0


def some_members(rows: int) -> str:
    """SQL that keeps all the rows of some members: enough of `rows` to estimate a share."""
    return "true" if rows <= _SAMPLE_ROWS else f"hash(member) % {1 + rows // _SAMPLE_ROWS} = 0"


def repeated_keys(
    connection: duckdb.DuckDBPyConnection, relation: str, key: str, rows: int
) -> str | None:
    """SQL that holds for the rows whose `key` repeats, and by chance for a few more; None for none.

    Sorted hashes take a fraction of the memory and time that grouping millions of ids takes.
    `relation` has at most `rows` rows.
    """
    passes = 1 + rows // _HASHES_A_PASS
    repeated = []
    for part in range(passes):
        query = f"SELECT hash({key}) AS digest FROM {relation}"
        if passes > 1:
            query = f"FROM ({query}) WHERE digest % {passes} = {part}"
        batches = connection.sql(query).to_arrow_reader()
        digests = np.concatenate(
            [np.empty(0, np.uint64), *(each[0].to_numpy() for each in batches)]
        )
        digests.sort()
        repeated.append(np.unique(digests[1:][digests[1:] == digests[:-1]]))
    found = pa.table({"digest": np.concatenate(repeated)})
    if not len(found):
        return None
    connection.register("repeated_digests", found)
    table, _ = store(connection, "repeated", "FROM repeated_digests")
    connection.unregister("repeated_digests")
    return f"hash({key}) IN (SELECT digest FROM {table})"


def find_repeats(
    connection: duckdb.DuckDBPyConnection, data: DataSection, members: Members
) -> Repeats:
    if not data.member:
        return Repeats()
    if isinstance(data.exposure, CoverDates):
        key = "member"
        order = "PARTITION BY member ORDER BY cover_start, row_id"
        clash = f"""coalesce(
            cover_start < max(cover_end) OVER (
                {order} ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
            OR cover_end > lead(cover_start) OVER ({order}), false)"""
    else:
        key = "member, cover_start" if isinstance(data.exposure, Snapshots) else "member, period"
        clash = f"count(*) OVER (PARTITION BY {key}) > 1"
    repeated = repeated_keys(connection, members.usable, key, members.table.rows)
    if repeated is None:
        return Repeats()
    query = f"""SELECT row_id, member, {clash} AS clash FROM {members.usable}
        WHERE member IS NOT NULL AND {repeated}"""
    table, _ = store(connection, "repeats", query)
    [(clashes,)] = connection.execute(f"SELECT count(*) FROM {table} WHERE clash").fetchall()
    return Repeats(table, clashes)
