"""The part of a pricing report that shows what the shock did to the portfolio, year by year."""

import numpy as np
import pandas as pd

from mlpricing.evaluation.shock.portfolio import BASE, ShockedPortfolio
from mlpricing.report.charts import INK, chart, colour, label_levels, new_figure
from mlpricing.report.page import Block, Chapter, Chart, Details, Table, Text
from mlpricing.report.words import money


def shock_years_section(found: ShockedPortfolio) -> Chapter:
    """Observed against expected claims and cost, and the rate ratios of each year."""
    whole = found.excess.iloc[-1]
    ratios = found.rate_ratios
    totals = dict.fromkeys(found.excess.columns[1:], ",.0f")
    totals |= dict.fromkeys(("excess_claims", "excess_cost"), "+,.0f")
    wide = ratios.pivot(index=["factor", "level"], columns="fitted_on", values="rate_ratio")
    order = pd.MultiIndex.from_frame(ratios.iloc[::-1][["factor", "level"]].drop_duplicates()[::-1])
    wide = wide.reindex(index=order, columns=ratios["fitted_on"].unique())
    blocks: list[Block] = [
        Text(
            f"With the shock, the portfolio cost {money(whole['cost'])}. Without it, it would "
            f"have cost {money(whole['expected_cost'])}: the excess is "
            f"{money(whole['excess_cost'])}."
        ),
        _observed_and_expected(found.excess[:-1]),
        Table(
            found.excess,
            "The expected figures are the observed ones over 1 plus each row's effect. Under a "
            "price index, costs are at the base period's prices.",
            totals,
        ),
        Table(
            wide.reset_index(),
            f"Rate ratios from a Poisson regression of claims on each year alone, and on all years "
            f"without and with the correction. The row {BASE} is the frequency at each factor's "
            "most exposed level, and the other rows are multiples of it.",
            dict.fromkeys(wide.columns, ".3f"),
        ),
        Details(
            "The rate ratios with 95% intervals",
            [Table(ratios, "shock_rate_ratios.csv", dict.fromkeys(ratios.columns[3:], ".3f"))],
        ),
    ]
    if found.counts is not None:
        caption = (
            "Rows by their number of claims: as observed, and as Poisson counts under the two "
            "regressions on all years. Members who differ beyond their factors fill both ends."
        )
        blocks.append(Table(found.counts, caption, dict.fromkeys(found.counts.columns[1:], ",.0f")))
    return Chapter("The shock year by year", blocks)


def _observed_and_expected(years: pd.DataFrame) -> Chart:
    figure, panels = new_figure(2, height=2.8)
    places = np.arange(len(years))
    for axes, name in zip(panels, ("claims", "cost"), strict=True):
        observed, expected = (
            years[each] / years["exposure"] for each in (name, f"expected_{name}")
        )
        axes.bar(places - 0.2, observed, 0.4, color=INK)
        axes.bar(places + 0.2, expected, 0.4, color=colour(0))
        axes.set_title(f"{name.capitalize()} per unit of exposure", loc="left")
        label_levels(axes, years["year"].tolist())
    return chart("shock_years", figure, "Observed (black), and expected without the shock (blue).")
