"""Time that several rows of a member count twice: how much it is, and how it is merged."""

from collections.abc import Iterable

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.data.database import literal, store, view
from mlpricing.data.periods import DAYS_A_YEAR


def overlap_sql(data: DataSection, rows: str, read: Iterable[str], calendar: str | None) -> str:
    """For each of `rows`: whether it is a `copy`, the exposure that it has `shared` with earlier
    rows, and the `own_start` of its other days. `read` are the columns that were read.
    """
    # A family may share an id, and is told apart by its birth dates.
    born = [f"read_factor_{i}" for i, spec in enumerate(data.read_variables.values()) if spec.born]
    person = ", ".join(["member", *born])
    values = ", ".join(read)
    repeated = f"row_number() OVER (PARTITION BY {values} ORDER BY row_id) > 1"
    if data.has_cover:
        earlier = f"""PARTITION BY {person}
            ORDER BY cover_start, cover_end DESC, selected DESC, {values}, row_id
            ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING"""
        return f"""
            SELECT row_id, {repeated} AS copy,
                least(cover_end, greatest(cover_start, max(cover_end) OVER ({earlier})))
                    AS own_start,
                exposure * ((own_start - cover_start) / (cover_end - cover_start)) AS shared
            FROM {rows}"""
    length = "NULL"
    if calendar:
        length = f"""(SELECT round((period_end - period_start) * {literal(12 / DAYS_A_YEAR)}) / 12
            FROM {calendar} spans WHERE spans.period = own.period)"""
    # Equal rows of a month, a quarter or half a year are no copies while the period has room.
    return f"""
        SELECT row_id, copy, NULL::DATE AS own_start, CASE WHEN copy THEN exposure
            WHEN length IS NOT NULL AND sum(exposure) FILTER (NOT copy) OVER own > 1.02 * room
            THEN exposure * (1 - room / sum(exposure) FILTER (NOT copy) OVER own)
            ELSE 0 END AS shared
        FROM (
            SELECT *, greatest(coalesce(length, 1), max(exposure) OVER own) AS room,
                {repeated} AND (round(12 * exposure) NOT IN (1, 3, 6) OR sum(exposure) OVER own
                    > 1.02 * greatest(coalesce(length, 1), max(exposure) OVER own)) AS copy
            FROM (SELECT *, {length}::DOUBLE AS length FROM {rows} own)
            WINDOW own AS (PARTITION BY {person}, period))
        WINDOW own AS (PARTITION BY {person}, period)"""


def merge_overlaps(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    rows: str,
    read: Iterable[str],
    calendar: str | None,
) -> str:
    """`rows` without the time that an earlier row has. That exposure is in the column `merged`."""
    usable = f"(FROM {rows} WHERE reason IS NULL AND member IS NOT NULL)"
    query = f"FROM ({overlap_sql(data, usable, read, calendar)}) WHERE shared > 0"
    overlaps, _ = store(connection, "overlaps", query)
    query = f"""
        SELECT own.* REPLACE (
            CASE WHEN copy THEN 'repeated_row' WHEN shared >= exposure THEN 'merged_cover'
                ELSE reason END AS reason,
            coalesce(own_start, cover_start) AS cover_start,
            exposure - coalesce(shared, 0) AS exposure, coalesce(shared, 0) AS merged)
        FROM {rows} own LEFT JOIN {overlaps} USING (row_id)"""
    return view(connection, "merged_rows", query)
