"""The scans that account for the member rows and look for problems in them."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, Snapshots
from mlpricing.data.accounting.exposure import prorates
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.problems import ROW_REASONS, Ledger, Totals, some
from mlpricing.data.accounting.selection import one_of, plain_spelling
from mlpricing.data.accounting.tally import Tally, tally, tally_where
from mlpricing.data.database import literal, view
from mlpricing.errors import InputError

# A double holds no whole cents from here on.
_LARGEST = 1e16
# Bounds the length of a query.
_MOST_SPELLINGS = 1000
_ROW_NOTES = ("refund", "empty_cost", "empty_claims", "fractional_claims", "empty_member")


def any_benefit(condition: str, benefits: int) -> str:
    return " OR ".join(f"({condition.format(i=i)})" for i in range(benefits))


def all_benefits(value: str, benefits: int) -> str:
    return " + ".join(f"({value.format(i=i)})" for i in range(benefits)) or "0"


def counts_users(data: DataSection) -> bool:
    """A cell's users are counted already."""
    return data.count == "users" and not data.cells


def account_for_rows(
    connection: duckdb.DuckDBPyConnection, data: DataSection, members: Members, ledger: Ledger
) -> tuple[int, bool]:
    """Set aside the rows that cannot be used. Return how many can, and whether any has a refund."""
    benefits = len(data.outcome_columns)
    claims = "coalesce(claims_{i}, 0)"
    if counts_users(data):
        claims = "coalesce(claims_{i} > 0 OR cost_{i} > 0, false)::INTEGER"
    has_dates = isinstance(data.exposure, CoverDates)
    notes = {
        "refund": any_benefit("cost_{i} < 0", benefits),
        "empty_cost": any_benefit("cost_{i} IS NULL", benefits),
        "empty_claims": " OR ".join(
            f"claims_{i} IS NULL"
            for i, benefit in enumerate(data.outcome_columns.values())
            if benefit.claims
        ),
        "fractional_claims": any_benefit("claims_{i} <> floor(claims_{i})", benefits),
        "empty_member": "member IS NULL" if data.member and not data.claims_files else "",
        "negative": any_benefit("claims_{i} < 0", benefits),
        "trimmed": "exposure + merged + 1e-9 < exposure_read" if has_dates else "",
        "merged": "merged > 0" if data.merge_overlaps else "",
    }
    conditions = {name: f"({test or 'false'}) AND reason IS NULL" for name, test in notes.items()}
    conditions |= {name: f"{conditions[name]} AND selected" for name in _ROW_NOTES}
    conditions["any_refund"] = f"({notes['refund'] or 'false'}) AND reason IS NULL"
    sums = {
        "exposure": "exposure_read",
        "claims": all_benefits(claims, benefits),
        "cost": all_benefits("coalesce(cost_{i}, 0)", benefits),
    }
    conditions["unusable"] = "reason IS NOT NULL"
    try:
        found = tally(connection, members.rows, sums, conditions)
    except (duckdb.ConversionException, duckdb.OutOfRangeException):
        _refuse_huge(connection, members, list(sums.values()))
        raise
    ledger.exposure_read = found.whole["exposure"]
    ledger.cost_read += found.whole["cost"]

    def closer(condition: str, sums: dict[str, str]) -> Tally:
        return tally_where(connection, members.rows, sums, condition)

    if found.where["unusable"].count:
        reasons = {name: f"reason = '{name}'" for name in ROW_REASONS}
        unusable = f"(FROM {members.rows} WHERE reason IS NOT NULL)"
        for name, rows in tally(connection, unusable, sums | {"rows": "1"}, reasons).where.items():
            ledger.set_aside(name, rows, members.locate)
    else:
        members.declare_all_usable(connection)
    if found.where["trimmed"].count:
        lost = {"exposure": "exposure_read - exposure - merged"}
        if prorates(data):
            lost["cost"] = f"({sums['cost']}) * (1 - kept_share)"
        if prorates(data) and not counts_users(data):
            counted = all_benefits("greatest(claims_{i}, 0)", benefits)
            lost["claims"] = f"({counted}) * (1 - kept_share)"
        ledger.set_aside("trimmed_cover", closer(conditions["trimmed"], lost), members.locate)
    if found.where["merged"].count:
        merged = closer(conditions["merged"], {"exposure": "merged"})
        ledger.set_aside("merged_cover", merged, members.locate)
    if found.where["negative"].count:
        below = "0" if counts_users(data) else all_benefits("least(claims_{i}, 0)", benefits)
        negative = closer(conditions["negative"], {"claims": below})
        ledger.set_aside("negative_claims", negative, members.locate)
    for name in _ROW_NOTES:
        rows = found.where[name]
        if name == "refund" and rows.count:
            rows = closer(conditions[name], {"cost": all_benefits("least(cost_{i}, 0)", benefits)})
        ledger.note(name, rows, members.locate)
    return found.whole.count - found.where["unusable"].count, found.where["any_refund"].count > 0


def inspect_rows(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    members: Members,
    rows: str,
    benefits: int,
    ledger: Ledger,
) -> Totals:
    """Note the problems of the rows in use, and return their exposure, claims and cost."""
    cost = all_benefits("cost_{i}", benefits)
    checks: list[tuple[str, str | None, str, str]] = [
        ("claims_without_cost", None, "", any_benefit("claims_{i} > 0 AND cost_{i} = 0", benefits)),
    ]
    for name, spec in data.read_variables.items():
        column = members.columns[name]
        checks.append(("missing_value", name, "", f"{column} IS NULL"))
        if spec.bands:
            checks.append(("below_first_band", name, "", f"{column} < {literal(spec.bands[0])}"))
        if spec.born:
            checks.append(("implausible_age", name, "", f"{column} > 120"))
        if spec.kind == "categorical":
            checks.append(("look_alike_levels", name, *_look_alikes(connection, rows, column)))
    conditions = {str(position): test for position, (*_, test) in enumerate(checks)}
    conditions["uncounted"] = any_benefit("cost_{i} > 0 AND claims_{i} = 0", benefits)
    sums = {"exposure": "exposure", "claims": all_benefits("claims_{i}", benefits), "cost": cost}
    if benefits > 1:
        sums["uncounted"] = all_benefits("if(claims_{i} = 0, cost_{i}, 0)", benefits)
    found = tally(connection, rows, sums, conditions)

    reshaped = isinstance(data.exposure, Snapshots) or (data.cut and not members.file_periods)
    unit = "member period" if reshaped else "row"
    for position, (problem, factor, detail, _) in enumerate(checks):
        flagged = found.where[str(position)]
        if problem == "claims_without_cost":
            flagged = Tally(flagged.count, {}, flagged.examples)
        ledger.note(problem, flagged, members.locate, unit, factor=factor, detail=detail)
    uncounted = found.where["uncounted"]
    own_cost = {"cost": uncounted["uncounted" if benefits > 1 else "cost"]}
    ledger.note(
        "cost_without_claims",
        Tally(uncounted.count, own_cost, uncounted.examples),
        members.locate,
        unit,
    )
    return Totals(0, found.whole["exposure"], found.whole["claims"], found.whole["cost"])


def _look_alikes(connection: duckdb.DuckDBPyConnection, rows: str, column: str) -> tuple[str, str]:
    """Words and SQL for the levels that another, more common one spells almost alike."""
    pairs = connection.execute(
        f"""SELECT level, first_value(level) OVER (
                PARTITION BY {plain_spelling("level")} ORDER BY size DESC, level) AS usual
            FROM (SELECT {column} AS level, count(*) AS size FROM {rows} GROUP BY level)
            QUALIFY level <> usual ORDER BY size DESC, level LIMIT {_MOST_SPELLINGS}"""
    ).fetchall()
    words = some([f"{level!r} beside {usual!r}" for level, usual in pairs])
    return words, one_of(column, [level for level, _ in pairs])


def _refuse_huge(
    connection: duckdb.DuckDBPyConnection, members: Members, values: Sequence[str]
) -> None:
    huge = " OR ".join(f"abs({value}) >= {_LARGEST}" for value in values)
    [(row,)] = connection.execute(f"SELECT min(row_id) FROM {members.rows} WHERE {huge}").fetchall()
    if row is not None:
        raise InputError(
            f"{members.locate(row)}: the exposure, claims or cost is {_LARGEST:g} or more. "
            "Correct the row."
        )


def set_others_aside(
    connection: duckdb.DuckDBPyConnection,
    members: Members,
    all_rows: str,
    benefits: int,
    usable: int,
    ledger: Ledger,
) -> int:
    """Account for what `where` leaves out, and return the number of rows of which it keeps any."""
    sums = {name: all_benefits(name + "_{i}", benefits) for name in ("claims", "cost")}
    in_time = "true" if members.kept_periods is None else one_of("period", members.kept_periods)
    conditions = {"kept": "selected", "other": "NOT selected", "in_time": in_time}
    found = tally(connection, all_rows, {"exposure": "exposure", **sums}, conditions).where
    query = f"SELECT count(DISTINCT row_id) FROM {members.pieces} WHERE selected"
    [(kept,)] = connection.execute(query).fetchall()
    others = replace(found["other"], sums={**found["other"].sums, "rows": Fraction(usable - kept)})
    ledger.set_aside("where", others, members.locate)
    if found["kept"]["cost"]:
        ledger.kept_share = found["kept"]["cost"] / found["in_time"]["cost"]
    return int(kept)


def without_others_benefits(
    connection: duckdb.DuckDBPyConnection, all_rows: str, benefits: list[str]
) -> tuple[str, list[str]]:
    """Drop the benefits of a claims file that only the rows left out by `where` have."""
    places = range(len(benefits))
    used = ", ".join(f"bool_or(claims_{i} > 0 OR cost_{i} > 0)" for i in places)
    [found] = connection.execute(f"SELECT {used} FROM {all_rows} WHERE selected").fetchall()
    kept = [i for i in places if found[i]] or [0]
    old = ", ".join(f"claims_{i}, cost_{i}" for i in places)
    new = ", ".join(f"claims_{i} AS claims_{n}, cost_{i} AS cost_{n}" for n, i in enumerate(kept))
    query = f"SELECT * EXCLUDE ({old}), {new} FROM {all_rows}"
    return view(connection, "own_benefits", query), [benefits[i] for i in kept]
