"""Whether a forecaster is worse than the one in production, by the backtests of their runs."""

import io

import numpy as np
import pandas as pd
from scipy import stats

from mlpricing.data.series.panel import TOTAL
from mlpricing.evaluation.gaps import fold_gap
from mlpricing.production.checks import ACCURACY_MISS, Check, accuracy_check
from mlpricing.scoring.values.spreadsheet_text import unguarded_table


def backtest_of(content: bytes, label: str) -> pd.DataFrame:
    """A model's scored rows of `backtest.csv`."""
    texts = dict.fromkeys(["model", "series", "origin", "time"], "str")
    table = pd.read_csv(io.BytesIO(content), dtype=texts, keep_default_na=False, na_values=[""])
    table = unguarded_table(table)
    scored = (table["model"] == label) & (table["series"] != TOTAL) & (table["actual"].abs() > 0)
    return table[scored]


def compare_backtests(candidate: pd.DataFrame, production: pd.DataFrame) -> Check:
    """Series move together, so each origin counts as one observation."""
    shared = candidate.merge(production, on=["series", "origin", "time", "actual"])
    forecasts = shared[["forecast_x", "forecast_y"]]
    errors = 100 * np.abs(forecasts.div(shared["actual"], axis=0) - 1)
    by_origin = pd.DataFrame(errors).groupby(shared["origin"]).mean()
    if len(by_origin) < 2:
        detail = (
            "the two backtests share fewer than two origins. Promote production's estimator from "
            "the new run with --force, and then compare the others with it."
        )
        return Check("rows", False, detail)
    found = fold_gap(*(by_origin[name].tolist() for name in by_origin))
    gap = found.gap
    error = found.std_error
    worse = bool(gap > stats.t.isf(ACCURACY_MISS, len(by_origin) - 1) * error + 1e-9)
    detail = (
        f"MAPE is {abs(gap):.3g} points {'above' if gap > 0 else 'below'} production's over "
        f"{len(by_origin)} shared origins (standard error {error:.2g})"
    )
    return accuracy_check(worse, detail)
