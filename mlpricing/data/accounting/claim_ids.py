"""Lines that share an id: which repeat another, and which together are one claim."""

from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.claim_lines import Lines
from mlpricing.data.accounting.matching import Matcher
from mlpricing.data.accounting.problems import Ledger
from mlpricing.data.accounting.tally import repeated_keys, tally
from mlpricing.data.database import store

# Few claims are paid further in a later period. Where more ids come back, they are given anew.
_MOST_CONTINUED = 0.1
_FEW_CLAIMS = 20


@dataclass(frozen=True)
class PlacedClaims:
    """SQL for the claims and for their lines, each with its `piece`, which may be NULL.

    A claim has `member`, `period`, `benefit`, `date`, `paid`, `cost`, its number of `lines`, and
    the `line_id` of one that stands for it.
    """

    claims: str
    lines: str


def place_claims(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    lines: Lines,
    matcher: Matcher,
    ledger: Ledger,
) -> PlacedClaims:
    each_line = "SELECT piece, member, period, benefit, date, paid, cost, line_id, 1 AS lines FROM "
    shared = _lines_sharing_an_id(connection, data, lines)
    if shared is None:
        placed = matcher.place(lines.name)
        return PlacedClaims(f"{each_line} ({placed})", placed)

    left_out = matcher.other_period("shared")
    conditions = {
        "where": f"duplicate AND {left_out}",
        "duplicate_line": f"duplicate AND NOT totals AND NOT {left_out}",
        "repeated_total": f"duplicate AND totals AND NOT {left_out}",
        "shared": "NOT duplicate",
    }
    found = tally(connection, f"{shared} shared", {"cost": "cost"}, conditions, row="line_id").where
    for reason in ("where", "duplicate_line", "repeated_total"):
        ledger.set_aside(reason, found[reason], lines.locate, "line")
    ledger.note("repeated_claim_id", found["shared"], lines.locate, "line")

    single = matcher.place(f"(FROM {lines.name} ANTI JOIN {shared} USING (line_id))")
    placed = matcher.place(f"(SELECT * EXCLUDE (duplicate) FROM {shared} WHERE NOT duplicate)")
    placed = f"""SELECT *, {{period: period, stray: piece IS NULL, outside: outside,
        undated: piece IS NULL AND date IS NULL}} AS time FROM ({placed})"""
    others = ledger.claim_lines - sum(each.count for each in found.values())
    parts = _parts(connection, lines, placed, others)
    later = tally(
        connection,
        parts,
        {"cost": "cost"},
        {"later": "head.line_id <> line_id"},
        row="line_id",
        count="sum(lines)",
    )
    ledger.note("later_lines", later.where["later"], lines.locate, "line")
    claims = f"""
        {each_line} ({single})
        UNION ALL
        SELECT head.piece, member, head.period, benefit, head.date, min(paid), sum(cost),
            head.line_id, sum(lines)
        FROM {parts} GROUP BY member, benefit, head"""
    with_head = f"""
        SELECT line.* EXCLUDE (time) REPLACE (head.period AS period, head.piece AS piece)
        FROM ({placed}) line JOIN {parts} part
            ON line.member = part.member AND line.id = part.id AND line.benefit = part.benefit
            AND line.time IS NOT DISTINCT FROM part.time"""
    return PlacedClaims(claims, f"({single}) UNION ALL ({with_head})")


def _lines_sharing_an_id(
    connection: duckdb.DuckDBPyConnection, data: DataSection, lines: Lines
) -> str | None:
    """A table of the lines whose id repeats for a member, each marked `duplicate` or not."""
    if not any(file.id for file in data.claims_files):
        return None
    named = f"(FROM {lines.name} WHERE id IS NOT NULL AND member IS NOT NULL)"
    repeated = repeated_keys(
        connection, named, "member, id", sum(each.rows for each in lines.tables)
    )
    if repeated is None:
        return None
    alike = """PARTITION BY member, id, abs(cost), keep_duplicates, totals,
        CASE WHEN NOT totals THEN (period, date, paid, benefit) END"""
    payments, reversals = (f"count(*) FILTER (cost {sign} 0) OVER ({alike})" for sign in "><")
    # A line that is paid, reversed and paid again is no duplicate: each reversal allows a repeat.
    query = f"""
        SELECT *, NOT keep_duplicates
            AND row_number() OVER (
                {alike}, sign(cost) ORDER BY date, period, paid, benefit, line_id) > CASE
                WHEN totals THEN if(cost > 0 AND {payments} = 2 * {reversals}, 2, 1)
                WHEN cost > 0 THEN 1 + {reversals}
                ELSE greatest(1, {payments}) END AS duplicate
        FROM {named} WHERE {repeated}"""
    return store(connection, "shared_ids", query)[0]


def _parts(connection: duckdb.DuckDBPyConnection, lines: Lines, placed: str, others: int) -> str:
    """A table with the sum of an id's lines at each `time`, and the `head` of their claim.

    A later refund always belongs to the part before it. A later payment does too, unless ids are
    given anew: then they come back often, or several members have the same one.
    """
    order = "PARTITION BY member, id, benefit ORDER BY date, try_cast(period AS BIGINT), time"
    parts, count = store(
        connection,
        "claim_parts",
        f"""SELECT *, lag(NOT time.stray OR time.outside <> 0) OVER ({order}) AS may_follow
            FROM (
                SELECT member, id, benefit, time, time.period AS period,
                    arg_min(piece, coalesce(date, DATE '9999-01-01')) AS piece, min(date) AS date,
                    min(paid) AS paid, sum(cost) AS cost, min(line_id) AS line_id, count(*) AS lines
                FROM ({placed}) GROUP BY member, id, benefit, time)""",
    )
    own = "{piece: piece, period: period, date: date, line_id: line_id}"
    query = f"SELECT count(may_follow), count(*) FILTER (may_follow AND cost > 0) FROM {parts}"
    [(later, continued)] = connection.execute(query).fetchall()
    if not later:
        return f"(SELECT *, {own} AS head FROM {parts})"
    follows = "may_follow IS NOT NULL AND cost < 0"
    if continued <= max(_FEW_CLAIMS, _MOST_CONTINUED * (count + others)):
        follows += f""" OR may_follow AND id IN (
            SELECT id FROM {lines.name} WHERE id IN (SELECT id FROM {parts} WHERE may_follow)
            GROUP BY id HAVING min(member) = max(member))"""
    query = f"""
        SELECT *, last_value(if(follows, NULL, {own}) IGNORE NULLS) OVER ({order}) AS head
        FROM (SELECT *, coalesce({follows}, false) AS follows FROM {parts})"""
    return store(connection, "claim_heads", query)[0]
