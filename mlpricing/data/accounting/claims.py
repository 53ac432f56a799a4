"""Claims files added up by piece of cover, and every line that was not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.claim_ids import place_claims
from mlpricing.data.accounting.claim_lines import Lines, has_benefits, read_lines
from mlpricing.data.accounting.matching import Matcher
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.problems import LINE_REASONS, ROW_REASONS, Ledger
from mlpricing.data.accounting.repeats import Repeats, some_members
from mlpricing.data.accounting.tally import tally, tally_where
from mlpricing.data.database import literal, store, view
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column

MOST_BENEFITS = 100


@dataclass(frozen=True)
class Charged:
    """`pieces` with `claims_<i>` and `cost_<i>` for each benefit, before refunds are netted.

    With claims files, `claims` and `lines` select those that found a piece.
    """

    pieces: str
    benefits: Sequence[str]
    negative: bool
    claims: str | None = None
    lines: str | None = None
    read: Lines | None = None
    # Those of `read` that found a piece, with all their columns.
    lines_in_use: str | None = None


def charge_claims(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    members: Members,
    repeats: Repeats,
    further: Mapping[str, Column],
    ledger: Ledger,
) -> Charged:
    lines = read_lines(connection, data, members, further, ledger)
    dated = _survey(connection, lines, ledger)
    _note_repeated_amounts(connection, data, lines, ledger)
    matcher = Matcher(data, members, repeats, dated > 0, dated < ledger.claim_lines)
    placed = place_claims(connection, data, lines, matcher, ledger)
    claims = view(connection, "claims", placed.claims)

    # The one pass over the join. A claim without a piece keeps a row of its own, to be explained,
    # under its line's id negated: each further key would slow the grouping of millions.
    benefit, keys = ("benefit", "1, 2") if has_benefits(data) else ("'total'", "1")
    charges, _ = store(
        connection,
        "charges",
        f"""SELECT coalesce(piece, -line_id) AS piece, {benefit} AS benefit,
                sum(lines)::INTEGER AS lines, sum((cost > 0)::INTEGER)::INTEGER AS claims,
                sum(cost)::DOUBLE AS cost
            FROM {claims} GROUP BY {keys}""",
    )
    facts = connection.execute(
        f"""SELECT benefit, bool_or(piece < 0), bool_or(piece > 0), bool_or(cost < 0)
            FROM {charges} GROUP BY benefit ORDER BY benefit"""
    ).fetchall()
    in_use = lines.name
    if any(strays for _, strays, _, _ in facts):
        in_use = f"""(SELECT * REPLACE (own_period AS period) FROM ({placed.lines})
            WHERE piece IS NOT NULL)"""
        _set_strays_aside(connection, data, lines, matcher, charges, ledger)
    if lines.left_out:
        _set_unwanted_aside(connection, lines, lines.left_out, ledger)
    benefits = [benefit for benefit, _, found, _ in facts if found] or ["total"]
    if len(benefits) > MOST_BENEFITS:
        raise InputError(
            f"data.claims_file.benefit: the column has {len(benefits):,} values, and each would be "
            f"priced apart. The limit is {MOST_BENEFITS}: name a column that groups them."
        )
    shown = "piece, member, period, benefit, date, paid, cost::DOUBLE AS cost"
    return Charged(
        pieces=_onto_pieces(connection, members, charges, benefits),
        benefits=benefits,
        negative=any(negative for *_, negative in facts),
        claims=f"SELECT {shown} FROM {claims} WHERE piece IS NOT NULL",
        lines=f"""SELECT {", ".join([shown, "id, line_id, own_period", *further])}
            FROM ({placed.lines}) WHERE piece IS NOT NULL""",
        read=lines,
        lines_in_use=in_use,
    )


def _survey(connection: duckdb.DuckDBPyConnection, lines: Lines, ledger: Ledger) -> int:
    """Note the odd lines, and return how many have a date."""
    notes = {
        "refund": "amount < 0",
        "zero_line": "amount = 0",
        "empty_amount": "amount IS NULL",
        "claim_without_date": "has_dates AND date IS NULL",
    }
    conditions = {**notes, "huge": "cost IS NULL"}
    sums = {"cost": "cost", "dated": "(date IS NOT NULL)::INTEGER"}
    read = tally(connection, lines.read, sums, conditions, row="line_id")
    for line in read.where["huge"].examples:
        raise InputError(f"{lines.locate(line)}: the amount is 10^12 or more. Correct the line.")
    ledger.claim_lines = read.whole.count
    ledger.cost_read += read.whole["cost"]
    for name in notes:
        ledger.note(name, read.where[name], lines.locate, "line")
    if lines.paid_later:
        sums = {"claims": "(cost > 0)::INTEGER", "cost": "cost"}
        found = tally_where(
            connection, f"(SELECT *, line_id AS row_id FROM {lines.read})", sums, lines.paid_later
        )
        ledger.set_aside("paid_later", found, lines.locate, "line")
    dated = int(read.whole["dated"])
    ledger.undated_share = 1 - dated / max(ledger.claim_lines, 1)
    return dated


def _set_unwanted_aside(
    connection: duckdb.DuckDBPyConnection, lines: Lines, left_out: str, ledger: Ledger
) -> None:
    """Add the lines that the experiment leaves out to what was read, and set them aside."""
    sums = {"claims": "(cost > 0)::INTEGER", "cost": "cost"}
    reasons = {
        name: f"reason = '{name}'" for name in ("claims_where", "outside_study", "paid_later")
    }
    for reason, found in tally(connection, left_out, sums, reasons, row="line_id").where.items():
        ledger.claim_lines += found.count
        ledger.cost_read += found["cost"]
        ledger.set_aside(reason, found, lines.locate, "line")


def _note_repeated_amounts(
    connection: duckdb.DuckDBPyConnection, data: DataSection, lines: Lines, ledger: Ledger
) -> None:
    """Without an id, a claim's total on each of its lines shows as repeats of a rare amount."""
    if all(file.id or file.keep_duplicates for file in data.claims_files):
        return
    unnamed = f"FROM {lines.name} WHERE id IS NULL AND NOT keep_duplicates AND outside = 0"

    def repeats(chosen: str) -> str:
        # Fees are common to many members, who may well have the same care twice.
        return f"""
            WITH alike AS (
                SELECT member, abs(cost) AS size, max(line_id) AS row_id,
                    sum(sign(cost))::BIGINT - 1 AS repeats
                FROM ({unnamed} AND {chosen}) WHERE cost <> 0
                GROUP BY member, period, date, paid, benefit, size)
            SELECT row_id, repeats, repeats * size AS cost FROM alike
            WHERE repeats > 0 AND size IN (
                SELECT size FROM alike GROUP BY size HAVING count(DISTINCT member)
                    <= greatest(2, 0.02 * (SELECT count(DISTINCT member) FROM alike)))"""

    sample = some_members(ledger.claim_lines)
    [(count, share)] = connection.execute(
        f"""SELECT sum(repeats), sum(cost) / (SELECT sum(cost) FROM {lines.name} WHERE {sample})
            FROM ({repeats(sample)})"""
    ).fetchall()
    # Without dates, a monthly prescription repeats too.
    if (count or 0) >= 10 and (share or 0) >= (0.25 if ledger.undated_share > 0.5 else 0.05):
        every = f"({repeats('true')})"
        found = tally_where(connection, every, {"cost": "cost"}, "true", count="sum(repeats)")
        effect = f"They carry {share:.0%} of the cost, which may not be real."
        ledger.note("repeated_amounts", found, lines.locate, "line", effect=effect)


def _set_strays_aside(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    lines: Lines,
    matcher: Matcher,
    charges: str,
    ledger: Ledger,
) -> None:
    strays, _ = store(
        connection,
        "strays",
        f"""SELECT line_id, member, period, date, outside, line.benefit, lines, claims, charge.cost
            FROM {lines.name} line JOIN {charges} charge ON line_id = -piece
            WHERE piece < 0""",
    )
    explained = matcher.explain(strays)
    if data.count == "users":
        order = "PARTITION BY member, period, benefit, reason ORDER BY claims DESC"
        explained = f"""
            SELECT * REPLACE ((claims > 0 AND row_number() OVER ({order}) = 1)::INTEGER AS claims)
            FROM ({explained})"""
    found = tally(
        connection,
        f"({explained})",
        {"claims": "claims", "cost": "cost"},
        {name: f"reason = '{name}'" for name in (*ROW_REASONS, *LINE_REASONS)},
        row="line_id",
        count="sum(lines)",
    )
    for reason, strayed in found.where.items():
        ledger.set_aside(reason, strayed, lines.locate, "line")


def _onto_pieces(
    connection: duckdb.DuckDBPyConnection, members: Members, charges: str, benefits: Sequence[str]
) -> str:
    names = [(outcome, i) for i in range(len(benefits)) for outcome in ("claims", "cost")]
    if len(benefits) == 1:
        wide = f"(SELECT piece, claims AS claims_0, cost AS cost_0 FROM {charges})"
    else:
        sums = ", ".join(
            f"max(CASE WHEN benefit = {literal(benefits[i])} THEN {outcome} END) AS {outcome}_{i}"
            for outcome, i in names
        )
        query = f"SELECT piece, {sums} FROM {charges} GROUP BY piece"
        wide, _ = store(connection, "benefit_charges", query)
        connection.execute(f"DROP TABLE {charges}")
    filled = ", ".join(f"coalesce({name}_{i}, 0)::DOUBLE AS {name}_{i}" for name, i in names)
    query = f"SELECT own.*, {filled} FROM {members.pieces} own LEFT JOIN {wide} USING (piece)"
    return view(connection, "charged", query)
