"""How large each level of a factor is."""

from collections.abc import Sequence

import pandas as pd

from mlpricing.data.database import literal
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.scoring.factors import MISSING, band_labels


def band_of(column: str, bands: Sequence[float]) -> str:
    """SQL for the label of the band that holds `column`."""
    labels = ", ".join(map(literal, band_labels(bands)))
    return f"[{labels}][{bin_of(column, bands[1:], range(1, len(bands) + 1))}]"


def level_sizes(rows: Rows, column: str) -> pd.DataFrame:
    """By level: its weighted `exposure`, and its number of `records`."""
    terms = {"exposure": rows.weigh("raw_exposure"), "records": "1"}
    found = rows.sums(terms, {"level": column}, weighted=False)
    return found.groupby(found["level"].astype(object).fillna(MISSING))[list(terms)].sum()


def level_exposure(rows: Rows, name: str) -> dict[str, float]:
    return level_sizes(rows, rows.columns[name])["exposure"].to_dict()


def levels_of_few(rows: Rows, column: str, min_members: int) -> set[str]:
    """The levels of fewer than `min_members`."""
    # Only levels that may be small are counted exactly, which would hold millions of keys.
    query = f"""SELECT coalesce({column}::VARCHAR, {literal(MISSING)}) AS level, key
        FROM {rows.source}"""
    many = f"""SELECT level FROM ({query})
        GROUP BY 1 HAVING approx_count_distinct(key) > {10 * min_members}"""
    few = f"""SELECT level FROM ({query}) ANTI JOIN ({many}) USING (level)
        GROUP BY 1 HAVING count(DISTINCT key) < {min_members}"""
    return {level for (level,) in rows.connection.execute(few).fetchall()}
