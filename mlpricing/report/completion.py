"""The claims that are not paid yet: the triangle, the factors and what they add."""

import numpy as np
import pandas as pd

from mlpricing.data.derived.completion import Completion
from mlpricing.report.charts import GREY, chart, colour, new_figure
from mlpricing.report.page import Chapter, Chart, Details, Table, Text

_MONTHS_SHOWN = 24
_DELAYS_SHOWN = 13
_FORMATS = dict.fromkeys(["paid", "ultimate", "std_error"], ",.0f") | {"factor": ".4f"}


def completion_section(completion: Completion) -> Chapter:
    table = completion.table
    error = np.sqrt(completion.covariance.sum())
    shown = table.copy()
    shown.loc[completion.small, ["paid", "factor", "ultimate", "std_error"]] = np.nan
    about = Text(
        f"Some care up to {completion.as_of} is not paid yet. It is estimated to add "
        f"{completion.cost:,.0f}, with a standard error of {error:,.0f}, to the "
        f"{table['paid'].sum():,.0f} paid so far. Fits, scores and prices include it."
    )
    factors = Table(
        shown.drop(columns="chain_ladder").iloc[::-1].head(_MONTHS_SHOWN // 2),
        "The latest months of care. The factor is the ultimate cost over what is paid. A month "
        "that is under half paid rests on the cost expected for its exposure.",
        _FORMATS,
    )
    recent = completion.triangle.iloc[-_MONTHS_SHOWN:, :_DELAYS_SHOWN].rename(columns=str)
    triangle = Table(
        recent.reset_index(),
        "Cost paid so far, by month of care (down) and months of delay (across). A sum that would "
        "show the claims of a few members is left out.",
        dict.fromkeys(recent.columns, ",.0f"),
    )
    folded = Details("The triangle", [triangle])
    return Chapter("Unpaid claims", [about, _chart(shown), factors, folded])


def _chart(months: pd.DataFrame) -> Chart:
    table = months.tail(_MONTHS_SHOWN)
    figure, [panel] = new_figure(1)
    places, unpaid = np.arange(len(table)), table["ultimate"] - table["paid"]
    panel.bar(places, table["paid"], color=GREY, label="paid")
    panel.bar(places, unpaid, bottom=table["paid"], color=colour(0), label="not paid yet")
    panel.errorbar(places, table["ultimate"], 1.96 * table["std_error"], fmt="none", color="black")
    ticks = places[:: -1 - len(table) // 7]
    panel.set_xticks(ticks, table["month"].to_numpy()[ticks])
    panel.set(xlabel="month of care", ylabel="cost")
    panel.legend()
    return chart("completion", figure, "Cost by month of care, with 95% intervals of the ultimate.")
