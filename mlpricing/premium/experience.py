"""Actual frequency and severity, by the levels of a few factors and by year."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.rows import Rows
from mlpricing.premium.multiplicative import band_keys
from mlpricing.premium.period import PricePeriod
from mlpricing.scoring.factors import Factor


def experience_table(
    rows: Rows, factors: Sequence[Factor], period: PricePeriod, small: SmallCells
) -> pd.DataFrame | None:
    """A row for each level and year, or None where there is only one year.

    Exposure is as read, so a shock shows. Costs are restated by the index, if there is one.
    """
    names = period.block_names(period.fitted)
    if len(set(names.values())) < 2:
        return None
    terms = {"exposure": "raw_exposure", "claims": rows.total("claims"), "cost": rows.total("cost")}
    terms = {name: rows.weigh(sql) for name, sql in terms.items()} | {"records": "1"}
    keys = {f"factor {name}": sql for name, sql in band_keys(rows, factors).items()}
    cells = rows.sums(terms, keys | {"period": "period"}, weighted=False)
    years = pd.Categorical(cells["period"].map(names), list(dict.fromkeys(names.values())))
    tables = []
    for factor in factors:
        places = factor.positions(factor.encode(cells[f"factor {factor.name}"].array)[0])
        sums = cells[list(terms)].groupby([places, years], observed=True).sum()
        shown = sums.mask(
            pd.Series(small.hidden(sums["records"], sums["exposure"]), sums.index), axis=0
        )
        columns = {
            "factor": factor.name,
            "level": np.take(factor.labels, sums.index.get_level_values(0)),
            "period": sums.index.get_level_values(1).astype(str),
            "exposure": sums["exposure"],
            "frequency": shown["claims"] / shown["exposure"],
            "severity": shown["cost"] / shown["claims"].where(shown["claims"] > 0),
            "pure_premium": shown["cost"] / shown["exposure"],
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
