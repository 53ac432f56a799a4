"""The report of `monitor`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.data.accounting.reconciliation import Summary
from mlpricing.data.derived.completion import Completion
from mlpricing.evaluation.production.monitoring import DRIFT_LIMIT, OVERALL
from mlpricing.report.charts import GREY, INK, chart, colour, label_levels, new_figure, short
from mlpricing.report.completion import completion_section
from mlpricing.report.data_check import summary_section
from mlpricing.report.page import Block, Chapter, Chart, Details, Notice, Page, Table, Text

_RATIOS = dict.fromkeys(("ratio", "lower", "upper"), ".3f")
_AMOUNTS = dict.fromkeys(("exposure", "actual", "expected"), ",.0f")
_LEVELS_DRAWN, _BREACHES_LISTED = 24, 12
_ALARM = colour(3)


def monitor_page(
    settings: Mapping[str, Any],
    summary: Summary,
    table: pd.DataFrame,
    drift: pd.DataFrame,
    breaches: Sequence[str],
    notices: Sequence[str],
    completion: Completion | None,
) -> Page:
    verdict: list[Block] = [Text(_answer(table, len(breaches)))]
    verdict += [Notice(text[:1].upper() + text[1:]) for text in notices]
    verdict += [Notice(f"Breach, {sentence}") for sentence in breaches[:_BREACHES_LISTED]]
    if len(breaches) > _BREACHES_LISTED:
        verdict.append(Text(f"The tables below mark all {len(breaches)} breaches."))
    beyond = f" by more than {settings['tolerance']:g}" if settings["tolerance"] else ""
    method = (
        "A ratio is actual over expected. Its interval comes from the members' own deviations, and "
        "allows for the noise in the training rows. If nothing has changed, all the intervals hold "
        f"1 at once in about {100 - 100 * settings['false_alarms']:.4g}% of such "
        "reports. A breach is an "
        f"interval that misses 1{beyond}. "
    )
    if completion:
        method += "Actual amounts include the claims not yet paid, and the intervals their error."
    else:
        method += "Claims that are not yet paid make recent periods look low."
    overall = _shown(table[table["factor"] == OVERALL]).drop(columns="level")
    verdict += [Table(overall, "All rows.", _RATIOS | _AMOUNTS), Text(method)]

    by_factor: list[Block] = []
    for name, own in table[table["factor"] != OVERALL].groupby("factor", sort=False):
        by_factor.append(_factor_chart(str(name), own, drift[drift["factor"] == name]))
        by_factor.append(
            Details(f"{name}: the figures", [Table(_shown(own), "", _RATIOS | _AMOUNTS)])
        )
    if table["actual"].isna().any():
        by_factor.append(Text("A group with too few members to show has no actual figures."))
    indices = drift.drop_duplicates("factor")[["factor", "stability_index", "breach"]]
    caption = (
        "The population stability index of each factor's exposure against training. Below 0.1 is "
        f"customarily stable, and above {DRIFT_LIMIT} is a breach unless the rows are too few. "
        "For a factor from history it is among the members who have one."
    )
    mix = Table(_marked(indices), caption, {"stability_index": ".3f"})
    sections = [
        Chapter("Result", verdict),
        Chapter("By factor", by_factor),
        Chapter("Mix", [mix]),
        *([completion_section(completion)] if completion else []),
        summary_section(summary),
    ]
    return Page("Actual against expected", str(settings["model"]), sections)


def _answer(table: pd.DataFrame, breaches: int) -> str:
    cost = table[(table["factor"] == OVERALL) & (table["measure"] == "cost")].iloc[0]
    found = (
        f"There {'is 1 breach' if breaches == 1 else f'are {breaches} breaches'}."
        if breaches
        else "No breach: every group is within its interval, and the mix holds."
    )
    if np.isnan(cost["ratio"]):
        return f"The members are too few for their cost to be shown. {found}"
    gap = f"{abs(cost['ratio'] - 1):.1%} {'above' if cost['ratio'] > 1 else 'below'}"
    return f"Cost is {gap} what the model expects. {found}"


def _marked(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(breach=np.where(table["breach"], "breach", ""))


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    return _marked(table.drop(columns="factor"))


def _factor_chart(name: str, table: pd.DataFrame, drift: pd.DataFrame) -> Chart:
    levels = table.groupby("level", sort=False)[["breach", "exposure"]].max()
    first = levels.sort_values(["breach", "exposure"], ascending=False).index[:_LEVELS_DRAWN]
    labels = [level for level in levels.index if level in first]
    places = np.arange(len(labels))
    measures = table["measure"].unique()
    figure, panels = new_figure(len(measures) + (not drift.empty), height=2.7)
    for measure, axes in zip(measures, panels, strict=False):
        own = table[table["measure"] == measure].set_index("level").loc[labels]
        colours = [_ALARM if breach else colour(0) for breach in own["breach"]]
        axes.axhline(1, color=INK, linewidth=0.8)
        axes.vlines(places, own["lower"], own["upper"].clip(upper=100), colors=colours)
        axes.scatter(places, own["ratio"], c=colours, s=16, zorder=3)
        # One small group's interval must not flatten the others.
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.5 * max(1.5, own["ratio"].max())))
        axes.set_title(f"{short(name)}: actual / expected {measure}")
    if not drift.empty:
        shares = drift.set_index("level").loc[labels]
        panels[-1].bar(
            places - 0.2, 100 * shares["training_share"], 0.4, color=GREY, label="training"
        )
        panels[-1].bar(places + 0.2, 100 * shares["share"], 0.4, color=colour(0), label="now")
        panels[-1].set_title("share of exposure, %")
        panels[-1].legend(ncols=2, loc="upper right")
    for axes in panels:
        label_levels(axes, labels)
        axes.set_xlim(-0.6, len(labels) - 0.4)
    left_out = len(levels) - len(labels)
    return chart(name, figure, f"{left_out} smaller levels are only in the table." * bool(left_out))
