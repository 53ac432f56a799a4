"""Members with several rows for the same time."""

from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, Snapshots
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.tally import store


@dataclass(frozen=True)
class Repeats:
    """`table` has `row_id`, `member` and `clash`: whether the row shares a day with another.

    With dates of cover it lists all rows of a member who has several; otherwise only the clashes.
    """

    table: str | None = None
    clashes: int = 0


def repeated_keys(connection: duckdb.DuckDBPyConnection, relation: str, key: str) -> str | None:
    """SQL that holds for the rows whose `key` repeats, and by chance for a few more; None for none.

    Hashes take a fraction of the memory and time that millions of ids take as text.
    """
    table, rows = store(
        connection,
        "repeated",
        f"SELECT hash({key}) AS digest FROM {relation} GROUP BY digest HAVING count(*) > 1",
    )
    return f"hash({key}) IN (SELECT digest FROM {table})" if rows else None


def find_repeats(
    connection: duckdb.DuckDBPyConnection, data: DataSection, members: Members
) -> Repeats:
    if not data.member:
        return Repeats()
    used = f"(FROM {members.rows} WHERE reason IS NULL AND member IS NOT NULL)"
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
    repeated = repeated_keys(connection, used, key)
    if repeated is None:
        return Repeats()
    query = f"SELECT row_id, member, {clash} AS clash FROM {used} WHERE {repeated}"
    table, _ = store(connection, "repeats", query)
    [(clashes,)] = connection.execute(f"SELECT count(*) FROM {table} WHERE clash").fetchall()
    return Repeats(table, clashes)
