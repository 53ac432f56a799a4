"""The chapter on `data.segments`: actual over expected cost, and gains and losses in money."""

import numpy as np
import pandas as pd

from mlpricing.report import charts
from mlpricing.report.page import MONEY, Block, Chapter, Chart, Details, Gallery, Table, Text
from mlpricing.report.words import counted

_MOST_DRAWN = 15
_MOST_LISTED = 50
# In the order of the columns. A phone shows the first few.
_FORMATS = dict.fromkeys(("ratio", "lower", "upper"), ".0%")
_FORMATS |= dict.fromkeys(("surplus", "gain", "actual", "expected"), MONEY) | {"exposure": ",.0f"}


def segments_section(table: pd.DataFrame, incumbent: str | None = None, rows: str = "") -> Chapter:
    """Show segments.csv, whose first model is drawn. `rows` says which rows it is of."""
    best = table["model"].iloc[0]
    text = (
        f"{rows} The ratio is a level's actual cost over its expected cost, with a 95% interval. "
        "Above 100%, it is priced too low. Its surplus is the expected less the actual cost."
    )
    if incumbent is not None:
        text += f" Its gain is how much more money the model assigns to it than {incumbent} does."
    text += " A level with few members shows no cost."
    drawn = []
    tables: list[Block] = []
    for place, (column, own) in enumerate(table.groupby("column", sort=False)):
        shown = [label for label in dict.fromkeys([best, incumbent]) if label is not None]
        drawn.append(_chart(charts.numbered("segments", place), str(column), own, shown))
        listed = own.filter(["model", "level", *_FORMATS]).rename(
            columns={"level": f"level of {column}"}
        )
        is_best = listed["model"] == best
        caption = f"{column}, as {best} prices it"
        first = listed[is_best].drop(columns="model")
        tables.append(Table(first, caption, _FORMATS, most_rows=_MOST_LISTED))
        if not is_best.all():
            others = Table(listed[~is_best], formats=_FORMATS)
            tables.append(Details(f"{column}, as the other models price it", [others]))
    return Chapter("Segments", [Text(text.strip()), Gallery(drawn), *tables])


def _chart(name: str, column: str, table: pd.DataFrame, labels: list[str]) -> Chart:
    first = table[table["model"] == labels[0]].dropna(subset="ratio")
    levels = first.loc[first["exposure"].nlargest(_MOST_DRAWN).index.sort_values(), "level"]
    figure, (axes,) = charts.new_figure(width=4.2, height=1.5 + 0.3 * max(len(levels), 3))
    axes.axvline(100, color=charts.INK, lw=0.8)
    for position, label in enumerate(labels):
        own = table[table["model"] == label].set_index("level").loc[levels]
        places = np.arange(len(own)) + 0.25 * position
        # An interval without an end must not set the scale.
        upper = np.minimum(own["upper"], 3 * max(own["ratio"].max(), 1))
        axes.hlines(places, 100 * own["lower"], 100 * upper, color=charts.colour(position), lw=1)
        style = charts.line_style(position, joined=False)
        axes.plot(100 * own["ratio"], places, label=charts.short(label), **style)
    axes.set_yticks(range(len(levels)), [charts.short(level, 20) for level in levels])
    xlabel = "actual over expected cost, %"
    if len(first) > len(levels):
        xlabel += f"\nthe largest {len(levels)} of {counted(len(first), 'level')}"
    axes.set(title=charts.short(column, 36), xlabel=xlabel, ylim=(max(len(levels), 1) - 0.3, -0.6))
    charts.legend(axes)
    return charts.chart(name, figure)
