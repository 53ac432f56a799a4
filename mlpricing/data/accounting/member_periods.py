"""Several rows of one member and period: months add up, users count once, refunds are netted."""

from collections.abc import Collection

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.claims import Charged
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.problems import Ledger
from mlpricing.data.accounting.tally import repeated_keys, tally
from mlpricing.data.database import store, store_on_disk, view


def add_up_months(
    connection: duckdb.DuckDBPyConnection,
    members: Members,
    months: str,
    benefits: int,
    further: Collection[str],
    summed: Collection[str],
    parting: Collection[str],
) -> tuple[str, str]:
    """One row for a member's months with the same period and factors, as a yearly file has.

    Also gives a relation with the piece that each month's `row_id` and `piece` is `merged_into`.
    """
    shared = "member, period, split_value, insured_value, weight, selected"
    keys = ", ".join([shared, *members.columns.values(), *parting])
    group = f"{keys}, CASE WHEN member IS NULL THEN row_id END"
    outcomes = [f"{name}_{i}" for i in range(benefits) for name in ("claims", "cost")]
    values = [f"sum({name}::DECIMAL(38, 9))::DOUBLE AS {name}" for name in (*outcomes, *summed)]
    values += [
        f"arg_max({name}, (cover_start, {name})) AS {name}"
        for name in further
        if name not in summed and name not in parting
    ]
    query = f"""
        SELECT {keys}, min(piece) AS piece, min(row_id) AS row_id, count(*) / 12 AS exposure,
            min(cover_start) AS cover_start, max(cover_end) AS cover_end, {", ".join(values)}
        FROM {months} GROUP BY {group}"""
    merged = f"""SELECT row_id, piece, min(piece) OVER (PARTITION BY {group}) AS merged_into
        FROM {members.pieces}"""
    return store_on_disk(connection, "member_periods", query), view(connection, "merged", merged)


def count_users(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    members: Members,
    rows: str,
    benefits: int,
) -> str:
    """`rows` with users for claims. A member counts once in a period, or in a year of cover.

    The rows of that time share the one user by their cost, so each has the member's cost per user.
    """
    used = ", ".join(
        f"(claims_{i} > 0 OR cost_{i} > 0)::DOUBLE AS claims_{i}" for i in range(benefits)
    )
    rows = view(connection, "users", f"SELECT * REPLACE ({used}) FROM {rows}")
    # Rows of a year or more are each a time of their own.
    short = f"(FROM {rows} WHERE member IS NOT NULL AND exposure < 0.999)"
    repeated = data.member and repeated_keys(
        connection, short, "member, period", members.table.rows
    )
    if not repeated:
        return rows
    # Without dates, only the order of the rows tells which months of several years go together.
    ties = list(members.columns.values()) if data.has_cover else []
    order = ", ".join(["cover_start", *ties, "row_id"])
    shares = ", ".join(
        f"""coalesce(cost_{i} / nullif(sum(cost_{i}::DECIMAL(38, 9)) OVER year, 0)::DOUBLE,
            claims_{i} / nullif(sum(claims_{i}) OVER year, 0), 0) AS share_{i}"""
        for i in range(benefits)
    )
    shared = f"""
        SELECT piece, {shares} FROM (
            SELECT *, floor(sum(exposure) OVER (PARTITION BY member, period, selected
                ORDER BY {order}, piece) - exposure / 2 + 1e-9) AS years_before
            FROM {short} WHERE {repeated})
        WINDOW year AS (PARTITION BY member, period, selected, years_before)"""
    counted = ", ".join(f"coalesce(share_{i}, claims_{i}) AS claims_{i}" for i in range(benefits))
    query = f"SELECT own.* REPLACE ({counted}) FROM {rows} own LEFT JOIN ({shared}) USING (piece)"
    return store_on_disk(connection, "shared_users", query)


def net_refunds(
    connection: duckdb.DuckDBPyConnection, members: Members, charged: Charged, ledger: Ledger
) -> str:
    """The pieces without a negative cost. What a member's cost cannot absorb is set aside.

    A refund on one of a member's pieces lowers the others in proportion to their cost.
    """
    if not charged.negative:
        return charged.pieces
    costs = [f"cost_{position}" for position in range(len(charged.benefits))]
    negative = f"least({', '.join(costs)}) < 0"
    # A row without an id is a member of its own.
    account = "coalesce(member, chr(30) || row_id), coalesce(period, '')"
    sums = ", ".join(
        f"""{cost},
            (sum(greatest({cost}, 0)::DECIMAL(38, 9)) OVER account)::DOUBLE AS paid_{cost},
            (sum({cost}::DECIMAL(38, 9)) OVER account)::DOUBLE AS net_{cost}"""
        for cost in costs
    )
    refunded, _ = store(
        connection,
        "refunded",
        f"""SELECT piece, row_id, {sums},
                bool_or(selected) OVER account AS selected,
                row_number() OVER (account ORDER BY {negative} DESC, piece) = 1 AS first
            FROM {charged.pieces}
            WHERE hash({account}) IN (SELECT hash({account}) FROM {charged.pieces} WHERE {negative})
            WINDOW account AS (PARTITION BY {account})""",
    )
    remainder = " + ".join(f"least(net_{cost}, 0)" for cost in costs)
    below = f"first AND {remainder} < 0"
    reasons = {"negative_net_cost": f"{below} AND selected", "where": f"{below} AND NOT selected"}
    for reason, found in tally(connection, refunded, {"cost": remainder}, reasons).where.items():
        ledger.set_aside(reason, found, members.locate, "member")

    netted = ", ".join(
        f"""CASE WHEN {cost} <= 0 OR net_{cost} <= 0 THEN 0
            ELSE {cost} * (net_{cost} / paid_{cost}) END AS netted_{cost}"""
        for cost in costs
    )
    replaced = ", ".join(f"coalesce(netted_{cost}, {cost}) AS {cost}" for cost in costs)
    query = f"""SELECT own.* REPLACE ({replaced}) FROM {charged.pieces} own
        LEFT JOIN (SELECT piece, {netted} FROM {refunded}) USING (piece)"""
    return view(connection, "netted", query)
