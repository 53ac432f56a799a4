"""Members with several rows for the same time."""

from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, Snapshots
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.tally import repeated_keys
from mlpricing.data.database import store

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
