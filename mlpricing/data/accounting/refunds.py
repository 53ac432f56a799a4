"""Refunds netted per member, period and benefit."""

import duckdb

from mlpricing.data.accounting.claims import Charged
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.problems import Ledger
from mlpricing.data.accounting.tally import tally
from mlpricing.data.database import store, view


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
