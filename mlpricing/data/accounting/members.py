"""The member table as read, and the pieces of it that are in use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates
from mlpricing.data.accounting.exposure import (
    PIECES_A_ROW,
    cut_into_periods,
    prorates,
    with_exposure,
)
from mlpricing.data.accounting.joins import read_member_table, with_periods_of_files
from mlpricing.data.accounting.known import Horizon
from mlpricing.data.accounting.member_columns import (
    carried_sql,
    factor_sql,
    fault_sql,
    keyed_sql,
    refuse_clashing_columns,
    refuse_unfit_periods,
    split_sql,
    wanted_columns,
)
from mlpricing.data.accounting.overlaps import merge_overlaps
from mlpricing.data.accounting.problems import Ledger
from mlpricing.data.accounting.selection import Selection, one_of
from mlpricing.data.accounting.sources import ROWS_A_FILE, settle_periods
from mlpricing.data.database import view
from mlpricing.data.periods import period_spans, store_calendar
from mlpricing.data.reading.table import SourceView
from mlpricing.scoring.values.headers import Column


@dataclass(frozen=True)
class Members:
    """`rows` has every row, with the `reason` to set it aside, and `usable` those without one.

    A usable row is one of the `pieces`, unless its cover is cut into periods. They have `piece`,
    `row_id`, `member`, `period`, `split_value`, `exposure`, `insured_value`, `weight`,
    `cover_start`, `cover_end`, the factors under the names in `columns`, the table's own claims
    and costs, any further columns, and whether `where` has `selected` them.
    `kept_periods` is None unless `where` names the period. `read` are the columns as read.
    """

    table: SourceView
    rows: str
    usable: str
    pieces: str
    columns: Mapping[str, str]
    calendar: str | None
    file_periods: Sequence[str]
    kept_periods: Sequence[str] | None
    read: Sequence[str]
    horizon: Horizon
    # The SQL names of the carried columns that were found.
    carried: frozenset[str]

    def locate(self, row_id: int) -> str:
        return self.table.locate(*divmod(row_id, ROWS_A_FILE))

    def declare_all_usable(self, connection: duckdb.DuckDBPyConnection) -> None:
        """Spare every later scan the reading of the columns that the reasons rest on."""
        connection.execute(f"CREATE OR REPLACE VIEW {self.usable} AS FROM {self.rows}")


def read_members(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    split_column: str | None,
    further: Mapping[str, Column],
    carried: Mapping[str, Column],
    ledger: Ledger,
) -> Members:
    if "exposure" not in data.model_fields_set:
        ledger.assumptions.append("No `exposure` is given, so each row counts as 1: a whole year.")
    data = with_periods_of_files(data, ledger)
    selection = Selection.of(data)
    passes = selection.sql(ages=False)
    wanted = {**wanted_columns(data, split_column), **selection.columns, **further}
    columns = {name: f"factor_{position}" for position, name in enumerate(data.read_variables)}
    made = {alias: carried_sql(data, column, columns) for alias, column in carried.items()}
    # Carried columns stay out of `wanted`, by which rows are told from their copies.
    every = wanted | {alias: column for alias, column in carried.items() if not made[alias]}
    joined = read_member_table(connection, data, every, ledger)
    refuse_clashing_columns(joined.table, data)
    if data.join:
        # A row without a match must not pass for one that `where` leaves out.
        passes = f"if(unjoined, {selection.sql(ages=False, without=joined.added)}, {passes})"
    table, periods = settle_periods(connection, joined.table, data.year_starts is not None)
    has_period = "file_period" in table.found
    spans = period_spans(periods, data.year_starts)
    calendar = store_calendar(connection, spans) if spans else None
    refuse_unfit_periods(data, periods if has_period else None, calendar is not None)

    cuts = isinstance(data.exposure, CoverDates) and data.cut is not None
    horizon = Horizon.of(data, periods)
    keyed = keyed_sql(table, data, calendar)
    timed = with_exposure(f"({keyed})", horizon.trimming_cover(data), cuts and has_period)
    if has_period and selection.of_period:
        passes += f" AND coalesce({one_of('period', selection.periods(periods)[0])}, false)"
    fault = f"coalesce(reason, {fault_sql(data, has_period)})"
    if data.where:
        fault = f"CASE WHEN {passes} OR {fault} IS NULL THEN {fault} ELSE 'where' END"
    if data.known_until is not None:
        fault = f"CASE WHEN {horizon.is_later('cover_start')} THEN 'outside_study' ELSE {fault} END"
    query = f"""SELECT * REPLACE ({fault} AS reason), {passes} AS selected, 0 AS merged
        FROM ({timed})"""
    rows = view(connection, "member_rows", query)
    if data.merge_overlaps:
        rows = merge_overlaps(connection, data, rows, wanted, calendar)
    usable = view(connection, "usable_rows", f"FROM {rows} WHERE reason IS NULL")
    used = f"SELECT *, row_id * {PIECES_A_ROW} AS piece FROM {usable}"
    if data.cut and cuts and not has_period:
        used = cut_into_periods(f"({used})", data.cut, data.year_starts)
        used = joined.onto_cut_cover(connection, used, ledger)

    share = " * kept_share" if prorates(data) else ""
    listed = [
        "piece, row_id, member, period, exposure, insured_value, weight, cover_start, cover_end",
        f"selected, {split_sql(data, split_column)} AS split_value",
        *(
            f"{factor_sql(data, name, spec, f'read_{columns[name]}')} AS {columns[name]}"
            for name, spec in data.read_variables.items()
        ),
        *(
            f"{name}_{i}{share} AS {name}_{i}"
            for i in range(len(data.outcome_columns))
            for name in ("claims", "cost")
        ),
        *further,
        *(f"{sql or alias} AS {alias}" for alias, sql in made.items()),
    ]
    pieces = view(connection, "pieces", f"SELECT {', '.join(listed)} FROM ({used})")
    pieces, kept = selection.apply(connection, rows, pieces, periods, ledger)
    return Members(
        table=table,
        rows=rows,
        usable=usable,
        pieces=pieces,
        columns=columns,
        calendar=calendar,
        file_periods=periods,
        kept_periods=kept,
        read=list(wanted),
        horizon=horizon,
        carried=frozenset(alias for alias in carried if made[alias] or alias in table.found),
    )
