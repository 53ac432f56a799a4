"""The levels that are new or gone since training, and the values outside its range."""

import pandas as pd

from mlpricing.data.database import literal
from mlpricing.data.training.rows import Rows
from mlpricing.production.observed_rows import ObservedRows
from mlpricing.scoring.factors import MISSING, OTHER, Factor, Group, Levels, Numeric, is_number

COLUMNS = ["factor", "change", "value", "rows", "treatment"]
# A level is called gone if at least so many members were due: by chance, under 1 time in 100.
_DUE_MEMBERS = 5
_MOST_NAMED = 20

Change = tuple[str, str, str, int, str]


def changed_values(
    observed: ObservedRows, drift: pd.DataFrame, members: float, min_members: int
) -> pd.DataFrame:
    """List what the rows hold and training did not, and the reverse. `members` is their number."""
    rows = observed.views[0]
    changes: list[Change] = []
    for factor in observed.models[0].model.rated:
        # A new member has no history, and a long one outgrows any training range.
        # A model keeps no list of groups, and its quotes warn of those that it does not rate.
        if factor.origin.is_history or isinstance(factor, Group):
            continue
        if is_number(factor):
            changes += _out_of_range(rows, factor)
        elif isinstance(factor, Levels):
            changes += _new_levels(rows, factor, min_members)
        own = drift[(drift["factor"] == factor.name) & ~drift["level"].isin([MISSING, OTHER])]
        gone = own[(own["share"] == 0) & (own["training_share"] * members >= _DUE_MEMBERS)]
        for level, share in zip(gone["level"], gone["training_share"], strict=True):
            changes.append((factor.name, "gone", level, 0, f"{share:.1%} of training's exposure"))
    return pd.DataFrame(changes, columns=COLUMNS)


def _out_of_range(rows: Rows, factor: Factor) -> list[Change]:
    """Count the rows beyond each end. Their own values stay unsaid, since one may be a member's."""
    number = f"try_cast({rows.columns[factor.name]} AS DOUBLE)"
    ends = [("below", "<", factor.low if isinstance(factor, Numeric) else factor.edges[0])]
    if isinstance(factor, Numeric):
        ends.append(("above", ">", factor.high))
    changes = []
    for side, sign, end in ends:
        (count,) = rows.one(f"count(*) FILTER ({number} {sign} {literal(float(end))})")
        if count:
            treatment = factor.treatment("outside")
            changes.append((factor.name, "out of range", f"{side} {end:,g}", count, treatment))
    return changes


def _new_levels(rows: Rows, factor: Levels, min_members: int) -> list[Change]:
    """Name the most common unseen levels. Those of a few members are only counted."""
    query = f"""SELECT {rows.columns[factor.name]} AS level, count(*) AS size,
            count(DISTINCT coalesce(member, chr(30) || row_id)) AS members
        FROM {rows.source} GROUP BY ALL ORDER BY size DESC, level"""
    found = rows.connection.execute(query).df()
    found = found[factor.encode(found["level"].array)[1]["unseen"]]
    named = found[found["members"] >= min_members].head(_MOST_NAMED)
    sizes = list(zip(named["level"], named["size"], strict=True))
    if rest := len(found) - len(named):
        smaller = "(1 small level)" if rest == 1 else f"({rest:,} small levels)"
        sizes.append((smaller, found["size"].sum() - named["size"].sum()))
    treatment = factor.treatment("unseen")
    return [(factor.name, "new", str(level), int(size), treatment) for level, size in sizes]
