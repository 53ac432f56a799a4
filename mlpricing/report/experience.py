"""The report's chapter on actual frequency and severity, by factor and year."""

import pandas as pd

from mlpricing.report.charts import chart, label_levels, legend, line_style, short, small_figure
from mlpricing.report.page import Block, Chapter, Chart, Details, Gallery, Table, Text

# As many lines and levels as a small chart can tell apart.
_MOST_YEARS = 6
_MOST_LEVELS = 30


def experience_section(table: pd.DataFrame, indexed: bool) -> Chapter:
    """Draw the `table` that `experience_table` gives."""
    money = "in the base period's money" if indexed else "as they were paid"
    years = sorted(table["period"].unique(), key=lambda name: (len(name), name))
    charts = []
    tables: list[Block] = []
    for factor, own in table.groupby("factor", sort=False):
        for part in ("frequency", "severity"):
            grid = own.pivot(index="level", columns="period", values=part)
            grid = grid.reindex(index=own["level"].unique(), columns=years)
            caption = f"{part.capitalize()} by {factor}"
            tables.append(
                Table(
                    grid.rename_axis(index=str(factor), columns=None).reset_index(),
                    caption,
                    heat=True,
                )
            )
            if len(grid) <= _MOST_LEVELS:
                charts.append(_chart(grid.iloc[:, -_MOST_YEARS:], str(factor), part))
    text = (
        f"What the fitted rows claimed, before any correction for a shock. Costs are {money}. "
        "A level with too few members is left empty."
    )
    blocks: list[Block] = [Text(text), Gallery(charts), Details("The figures", tables)]
    return Chapter("Frequency and severity by year", blocks)


def _chart(grid: pd.DataFrame, factor: str, part: str) -> Chart:
    figure, axes = small_figure()
    for place, (year, values) in enumerate(grid.items()):
        axes.plot(range(len(grid)), values, label=str(year), **line_style(place))
    label_levels(axes, list(grid.index))
    axes.set(xlabel=short(factor, 40), ylabel=part)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    legend(axes)
    return chart(f"experience_{part}_{factor}", figure)
