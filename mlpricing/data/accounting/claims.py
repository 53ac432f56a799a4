"""Claims files added up by piece of cover, and every line that was not."""

from collections.abc import Sequence
from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, Snapshots
from mlpricing.data.accounting.claim_lines import Lines, lines_sharing_an_id, read_lines
from mlpricing.data.accounting.exposure import study_window
from mlpricing.data.accounting.matching import Matcher
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.problems import LINE_REASONS, ROW_REASONS, Ledger
from mlpricing.data.accounting.repeats import Repeats
from mlpricing.data.accounting.tally import tally
from mlpricing.data.database import literal, store, view
from mlpricing.errors import InputError

MOST_BENEFITS = 100


@dataclass(frozen=True)
class Charged:
    """`pieces` with `claims_<i>` and `cost_<i>` for each benefit, before refunds are netted."""

    pieces: str
    benefits: Sequence[str]
    negative: bool
    claims: str | None = None


def charge_claims(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    members: Members,
    repeats: Repeats,
    ledger: Ledger,
) -> Charged:
    lines = read_lines(connection, data, members)
    _survey(connection, lines, ledger)
    dated = 0
    if isinstance(data.exposure, CoverDates | Snapshots):
        query = f"SELECT count(date), min(date), max(date) FROM {lines.name}"
        [(dated, first, last)] = connection.execute(query).fetchall()
        ledger.claim_days = (first, last) if dated else None
    matcher = Matcher(data, members, repeats, dated > 0, dated < ledger.claim_lines)
    claims = view(connection, "claims", _claims(connection, data, lines, matcher, ledger))

    # The one pass over the join. A claim without a piece keeps a row of its own, to be explained,
    # under its line's id negated: each further key would slow the grouping of millions.
    benefit, keys = ("benefit", "1, 2") if data.claims_files[0].benefit else ("'total'", "1")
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
    if any(strays for _, strays, _, _ in facts):
        _set_strays_aside(connection, data, lines, matcher, charges, ledger)
    benefits = [benefit for benefit, _, placed, _ in facts if placed] or ["total"]
    if len(benefits) > MOST_BENEFITS:
        raise InputError(
            f"data.claims_file.benefit: the column has {len(benefits):,} values, and each would be "
            f"priced apart. The limit is {MOST_BENEFITS}: name a column that groups them."
        )
    in_use = f"""SELECT member, period, benefit, date, cost::DOUBLE AS cost
        FROM {claims} WHERE piece IS NOT NULL AND cost > 0"""
    return Charged(
        _onto_pieces(connection, members, charges, benefits),
        benefits,
        any(negative for *_, negative in facts),
        view(connection, "claims_in_use", in_use),
    )


def _survey(connection: duckdb.DuckDBPyConnection, lines: Lines, ledger: Ledger) -> None:
    notes = {
        "refund": "amount < 0",
        "zero_line": "amount = 0",
        "empty_amount": "amount IS NULL",
        "claim_without_date": "has_dates AND date IS NULL",
    }
    conditions = {**notes, "huge": "cost IS NULL"}
    read = tally(connection, lines.name, {"cost": "cost"}, conditions, row="line_id")
    for line in read.where["huge"].examples:
        raise InputError(f"{lines.locate(line)}: the amount is 10^12 or more. Correct the line.")
    ledger.claim_lines, ledger.cost_read = read.whole.count, read.whole["cost"]
    for name in notes:
        ledger.note(name, read.where[name], lines.locate, "line")


def _claims(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    lines: Lines,
    matcher: Matcher,
    ledger: Ledger,
) -> str:
    """SQL with a row for each id of a member, period and benefit, and each line without an id."""
    each_line = "SELECT piece, member, period, benefit, date, cost, line_id, 1 AS lines FROM ({})"
    shared = lines_sharing_an_id(connection, data, lines)
    if shared is None:
        return each_line.format(matcher.place(lines.name))

    conditions = {"duplicate_line": "duplicate", "repeated_claim_id": "NOT duplicate"}
    found = tally(connection, shared, {"cost": "cost"}, conditions, row="line_id").where
    ledger.set_aside("duplicate_line", found["duplicate_line"], lines.locate, "line")
    ledger.note("repeated_claim_id", found["repeated_claim_id"], lines.locate, "line")
    # Lines without a piece are one claim only when they are set aside for the same reason.
    since, until = study_window(data)
    single = f"(FROM {lines.name} ANTI JOIN {shared} USING (line_id))"
    return f"""
        {each_line.format(matcher.place(single))}
        UNION ALL
        SELECT arg_min(piece, coalesce(date, DATE '9999-01-01')), member, period, benefit,
            min(date), sum(cost), min(line_id), count(*)
        FROM ({matcher.place(f"(FROM {shared} WHERE NOT duplicate)")})
        GROUP BY member, period, benefit, id, piece IS NULL, piece IS NULL AND date IS NULL,
            coalesce(date < {since} OR date >= {until}, false)"""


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
        f"""SELECT line_id, member, period, date, line.benefit, lines, claims, charge.cost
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
