"""From the files of an experiment to the rows that are priced, with all the rest accounted for."""

import datetime
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import Snapshots
from mlpricing.data.accounting.carried import carried as carried_name
from mlpricing.data.accounting.claim_lines import Lines
from mlpricing.data.accounting.claims import Charged, charge_claims
from mlpricing.data.accounting.doubts import Doubts
from mlpricing.data.accounting.inspection import (
    account_for_rows,
    all_benefits,
    counts_users,
    inspect_rows,
    set_others_aside,
    without_others_benefits,
)
from mlpricing.data.accounting.member_periods import add_up_months, count_users, net_refunds
from mlpricing.data.accounting.members import Members, read_members
from mlpricing.data.accounting.problems import Ledger
from mlpricing.data.accounting.reconciliation import Summary, close_ledger, refuse_excess
from mlpricing.data.accounting.repeats import find_repeats
from mlpricing.data.database import store_on_disk, view
from mlpricing.data.periods import Span, in_time_order, period_spans, store_calendar
from mlpricing.scoring.values.headers import Column

__all__ = ["Portfolio", "load_portfolio", "refuse_excess"]


@dataclass(frozen=True)
class Portfolio:
    """The rows in use, as DuckDB relations. No sum in them is weighted.

    `rows` has `piece` (its id), `member`, `period`, `split_value`, `exposure`, `insured_value` and
    `weight` (all > 0), `cover_start` and `cover_end` (the day after the last), each factor and
    control under its name in `columns`, `claims_<i>` and `cost_<i>` (>= 0) for each of `benefits`,
    and `row_id`, which tells the file and row that it came from.
    `all_rows` adds those that `where` left out, with `selected` false.
    `claims` has a row for each claim of `rows`: `piece`, `member`, `period`, `benefit`, `date`,
    `paid` (its first payment) and `cost`. `refunds` has the same for those below zero.
    `lines` has the same for each line of `all_rows`, and `id`, `line_id` and `selected`. A line
    keeps its own days and `own_period`, and takes the piece and period of its claim.
    `places` has the `row_id` and `place`, from 0, of every row read, and each `piece` of it in
    `all_rows`, or NULL.
    `spans` and the table `calendar` give the days of `all_periods`, where they have days.
    """

    rows: str
    columns: Mapping[str, str]
    benefits: list[str]
    periods: list[str]
    summary: Summary
    claims: str | None
    refunds: str | None
    members: Members
    all_rows: str
    all_periods: list[str]
    places: str
    spans: Mapping[str, Span] | None
    calendar: str | None
    lines: str | None
    line_columns_found: frozenset[str]
    as_of: datetime.date | None
    read_lines: Lines | None
    # The rules of `data.derive`, once they are learnt.
    derived: tuple[Any, ...] = ()

    @property
    def carried(self) -> frozenset[str]:
        """The SQL names of the carried columns that the member table has."""
        return self.members.carried


def load_portfolio(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    split_column: str | None = None,
    *,
    member_columns: Mapping[str, Column] | None = None,
    line_columns: Mapping[str, Column] | None = None,
    summed: Collection[str] = (),
    carried: Collection[Column] = (),
    parting: Collection[Column] = (),
) -> Portfolio:
    """Read and join the members and their claims, and account for what cannot be used.

    `member_columns` and `line_columns` are further columns to read, by SQL alias. The rows also
    hold each of `carried` and `parting`, under the name that `carried.carried` gives it.

    Where monthly snapshots become one row, months that differ in `parting` stay apart, the columns
    in `summed` add up, and the rest are the latest.
    """
    member_columns = member_columns or {}
    line_columns = line_columns or {}
    # A derived column is added once it is made.
    asked = [column for column in (*carried, *parting) if column.name not in data.derive]
    along = {carried_name(column): column for column in asked}
    # Of two requests for one column, the one that needs it prevails.
    along |= {carried_name(column): column for column in asked if column.required}
    ledger = Ledger()
    members = read_members(connection, data, split_column, member_columns, along, ledger)
    usable, refunds = account_for_rows(connection, data, members, ledger)
    repeats = find_repeats(connection, data, members)
    if data.claims_files:
        charged = charge_claims(connection, data, members, repeats, line_columns, ledger)
    else:
        charged = _own_outcomes(connection, data, members, refunds)
    benefits = len(charged.benefits)

    pieces = net_refunds(connection, members, charged, ledger)
    if data.claims_files or refunds:
        # A run scans the rows dozens of times, and must not repeat a join each time.
        pieces = store_on_disk(connection, "joined", f"FROM {pieces}")
    all_rows = pieces
    merged = None
    if isinstance(data.exposure, Snapshots):
        apart = sorted(set(map(carried_name, parting)) & set(along))
        all_rows, merged = add_up_months(
            connection, members, pieces, benefits, [*member_columns, *along], summed, apart
        )
    if counts_users(data):
        all_rows = count_users(connection, data, members, all_rows, benefits)
    names = list(charged.benefits)
    if data.where:
        usable = set_others_aside(connection, members, all_rows, benefits, usable, ledger)
    if data.where and data.claims_files and not data.history:
        all_rows, names = without_others_benefits(connection, all_rows, names)
    query = f"SELECT * EXCLUDE (selected) FROM {all_rows}"
    if data.where:
        query += " WHERE selected"
    rows = view(connection, "portfolio", query)

    periods = all_periods = _periods(connection, rows) if data.period else []
    if data.where and data.period:
        all_periods = _periods(connection, all_rows)
    spans = period_spans(members.file_periods or all_periods, data.year_starts)
    if counts_users(data) and spans and max((b - a).days for a, b in spans.values()) < 365:
        ledger.assumptions.append("A user counts once in each period, and so several times a year.")
    used = inspect_rows(connection, data, members, rows, len(names), ledger)
    cost = all_benefits("cost_{i}", benefits)
    # Claims that were set aside say nothing of the rate at which the cover has claims.
    in_use = charged.read and replace(charged.read, name=str(charged.lines_in_use))
    doubts = Doubts(
        connection=connection,
        data=data,
        members=members,
        lines=in_use,
        pieces=pieces,
        cost=cost,
        used=used,
        spans=spans,
        ledger=ledger,
    )
    doubts.note_all(repeats, periods)
    claims = _of_rows(connection, data, charged.claims, all_rows, merged, only_selected=True)
    tables = charged.read.tables if charged.read else ()
    return Portfolio(
        rows=rows,
        columns=members.columns,
        benefits=names,
        periods=periods,
        summary=close_ledger(ledger, replace(used, rows=usable)),
        claims=claims and view(connection, "paid_claims", f"FROM {claims} WHERE cost > 0"),
        refunds=claims and view(connection, "refunds", f"FROM {claims} WHERE cost < 0"),
        members=members,
        all_rows=all_rows,
        all_periods=all_periods,
        places=_places(connection, members, merged),
        spans=spans and {period: spans[period] for period in all_periods},
        calendar=store_calendar(connection, spans) if spans else None,
        lines=_of_rows(connection, data, charged.lines, all_rows, merged, only_selected=False),
        line_columns_found=frozenset(
            alias for table in tables for alias in line_columns if alias in table.found
        ),
        read_lines=charged.read,
        as_of=charged.read.as_of if charged.read else None,
    )


def _own_outcomes(
    connection: duckdb.DuckDBPyConnection, data: DataSection, members: Members, refunds: bool
) -> Charged:
    """The member table's own claims and costs, where an empty value means none."""
    filled = ", ".join(
        f"greatest(coalesce(claims_{i}, 0), 0) AS claims_{i}, coalesce(cost_{i}, 0) AS cost_{i}"
        for i in range(len(data.outcome_columns))
    )
    pieces = view(connection, "charged", f"SELECT * REPLACE ({filled}) FROM {members.pieces}")
    return Charged(pieces, list(data.outcome_columns), refunds)


def _of_rows(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    query: str | None,
    all_rows: str,
    merged: str | None,
    only_selected: bool,
) -> str | None:
    """Claims or lines as a view, each with the piece that it has in `all_rows`."""
    if query is None:
        return None
    if merged:
        query = f"""SELECT line.* REPLACE (merged_into AS piece)
            FROM ({query}) line JOIN {merged} USING (piece)"""
    selected = f"piece IN (SELECT piece FROM {all_rows} WHERE selected)" if data.where else "true"
    if only_selected:
        return view(connection, "claims_in_use", f"FROM ({query}) WHERE {selected}")
    return view(connection, "lines_in_use", f"SELECT *, {selected} AS selected FROM ({query})")


def _places(connection: duckdb.DuckDBPyConnection, members: Members, merged: str | None) -> str:
    query = f"""
        SELECT row_id, place, {"merged_into" if merged else "piece"} AS piece
        FROM (SELECT row_id, row_number() OVER (ORDER BY row_id) - 1 AS place FROM {members.rows})
        LEFT JOIN {merged or members.pieces} USING (row_id)"""
    return view(connection, "places", query)


def _periods(connection: duckdb.DuckDBPyConnection, rows: str) -> list[str]:
    query = f"SELECT DISTINCT period FROM {rows} WHERE period IS NOT NULL"
    return in_time_order(period for (period,) in connection.execute(query).fetchall())
