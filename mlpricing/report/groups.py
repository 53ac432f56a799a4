"""How `experience` renews each group."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.ticker import FuncFormatter, NullFormatter

from mlpricing.report.charts import GREY, chart, colour, legend, new_figure
from mlpricing.report.model_details import View
from mlpricing.report.page import Block, Chart, Table, Text

_GROUPS_LISTED = 50
# More points than this only darken the chart.
_GROUPS_DRAWN = 3000


def _group_blocks(estimator: Any, tables: Mapping[str, Any], name: str, drawn: bool) -> list[Block]:
    groups = tables["groups.csv"]
    if not groups["credibility"].any():
        return [Text("No group's record says anything of its cost, so all get the manual rate.")]
    point = estimator.pooling_point_
    pooling = f"with each member's year capped at {point:,.0f}" if point else "without any cap"
    blocks: list[Block] = [
        Text(
            f"{len(groups):,} groups are rated by their own cost, {pooling}. The experience "
            "premium is that pooled cost plus the pooling charge. Credibility is the share of the "
            "way from the manual premium to the experience premium that the price moves, and the "
            "modification is the result over the manual premium. A new or small group has none."
        )
    ]
    if drawn:
        blocks.append(_by_size(groups, name))
    largest = groups.nlargest(_GROUPS_LISTED, "exposure")
    columns = ["group", "members", "manual_premium", "pooled_cost", "pooling_charge"]
    columns += ["experience_premium", "credibility", "modification"]
    caption = f"The {len(largest)} largest groups, per unit of exposure. groups.csv has all."
    formats = dict.fromkeys(columns[2:6], ",.2f") | {"credibility": ".0%", "modification": ".3f"}
    return [*blocks, Table(largest[columns], caption, formats=formats)]


def _by_size(groups: pd.DataFrame, name: str) -> Chart:
    some = groups.sample(min(len(groups), _GROUPS_DRAWN), random_state=0)
    figure, (axes,) = new_figure(width=7.0, height=3.6)
    own = some["experience_premium"] / some["manual_premium"]
    axes.plot(some["exposure"], own, ".", color=GREY, ms=4, label="own record")
    axes.plot(some["exposure"], some["modification"], ".", color=colour(0), label="modification")
    axes.axhline(1, color=GREY, lw=0.8)
    axes.set(xscale="log", xlabel="the group's exposure", ylabel="times the manual premium")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda size, _: f"{size:,.10g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    legend(axes)
    caption = "A small group's record is mostly chance, so its price stays near the manual one."
    if len(some) < len(groups):
        caption += f" These are {len(some):,} of the groups, drawn at random."
    return chart(f"groups_{name}", figure, caption)


EXPERIENCE_VIEW = View(_group_blocks, {"groups.csv"})
