"""The rows that `where` leaves out, once their claims are joined."""

from dataclasses import replace
from fractions import Fraction

import duckdb

from mlpricing.data.accounting.inspection import all_benefits
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.problems import Ledger
from mlpricing.data.accounting.selection import one_of
from mlpricing.data.accounting.tally import tally
from mlpricing.data.database import view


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
