"""From the files of an experiment to the rows that are priced, with all the rest accounted for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import Snapshots
from mlpricing.data.accounting.claims import Charged, charge_claims
from mlpricing.data.accounting.inspection import (
    account_for_rows,
    all_benefits,
    counts_users,
    inspect_rows,
    note_repeats,
)
from mlpricing.data.accounting.members import Members, read_members
from mlpricing.data.accounting.problems import Ledger
from mlpricing.data.accounting.reconciliation import Summary, close_ledger, refuse_excess
from mlpricing.data.accounting.refunds import net_refunds
from mlpricing.data.accounting.repeats import find_repeats
from mlpricing.data.database import store_on_disk, view
from mlpricing.data.periods import in_time_order

__all__ = ["Portfolio", "load_portfolio", "refuse_excess"]


@dataclass(frozen=True)
class Portfolio:
    """The rows in use, as a DuckDB relation.

    `rows` has `member`, `period`, `split_value`, `exposure` (> 0), `insured_value` (> 0), each
    factor and control under its name in `columns`, `claims_<i>` and `cost_<i>` (>= 0) for each of
    `benefits`, and `row_id`, which tells the file and row that it came from.
    `claims` has one row for each claim in use: `member`, `period`, `benefit`, `date` and `cost`.
    """

    rows: str
    columns: Mapping[str, str]
    benefits: list[str]
    periods: list[str]
    summary: Summary
    claims: str | None


def load_portfolio(
    connection: duckdb.DuckDBPyConnection, data: DataSection, split_column: str | None = None
) -> Portfolio:
    ledger = Ledger()
    members = read_members(connection, data, split_column)
    usable, refunds = account_for_rows(connection, data, members, ledger)
    repeats = find_repeats(connection, data, members)
    if data.claims_files:
        charged = charge_claims(connection, data, members, repeats, ledger)
    else:
        charged = _own_outcomes(connection, data, members, refunds)
    benefits = len(charged.benefits)

    rows = net_refunds(connection, members, charged, ledger)
    if data.claims_files or refunds:
        # A run scans the rows dozens of times, and must not repeat a join each time.
        rows = store_on_disk(connection, "joined", f"FROM {rows}")
    costs = f"SELECT row_id, {all_benefits('cost_{i}', benefits)} AS cost FROM {rows}"
    note_repeats(connection, data, members, repeats, costs, ledger)
    if isinstance(data.exposure, Snapshots):
        rows = _add_up_months(connection, members, rows, benefits)
    if counts_users(data):
        users = ", ".join(
            f"(claims_{i} > 0 OR cost_{i} > 0)::DOUBLE AS claims_{i}" for i in range(benefits)
        )
        rows = view(connection, "users", f"SELECT * REPLACE ({users}) FROM {rows}")

    periods = _periods(connection, rows) if data.period else []
    used = inspect_rows(connection, data, members, rows, benefits, periods, ledger)
    summary = close_ledger(ledger, replace(used, rows=usable))
    query = f"SELECT * EXCLUDE (piece, cover_start, cover_end) FROM {rows}"
    return Portfolio(
        view(connection, "portfolio", query),
        members.columns,
        list(charged.benefits),
        periods,
        summary,
        charged.claims,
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


def _add_up_months(
    connection: duckdb.DuckDBPyConnection, members: Members, months: str, benefits: int
) -> str:
    """One row for a member's months with the same period and factors, as a yearly file has."""
    keys = ", ".join(["member, period, split_value, insured_value", *members.columns.values()])
    sums = ", ".join(
        f"sum({name}_{i}::DECIMAL(38, 9))::DOUBLE AS {name}_{i}"
        for i in range(benefits)
        for name in ("claims", "cost")
    )
    query = f"""
        SELECT {keys}, min(piece) AS piece, min(row_id) AS row_id, count(*) / 12 AS exposure,
            min(cover_start) AS cover_start, max(cover_end) AS cover_end, {sums}
        FROM {months} GROUP BY {keys}, CASE WHEN member IS NULL THEN row_id END"""
    return store_on_disk(connection, "member_periods", query)


def _periods(connection: duckdb.DuckDBPyConnection, rows: str) -> list[str]:
    query = f"SELECT DISTINCT period FROM {rows} WHERE period IS NOT NULL"
    return in_time_order(period for (period,) in connection.execute(query).fetchall())
