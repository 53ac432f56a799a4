"""The report of `monitor`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.accounting.reconciliation import Summary
from mlpricing.data.derived.completion import Completion
from mlpricing.evaluation.production.findings import by_size, group_name
from mlpricing.evaluation.production.monitoring import AS_CHARGED, DRIFT_LIMIT, OVERALL, PERIOD
from mlpricing.report.charts import GREY, INK, chart, colour, label_levels, new_figure, short
from mlpricing.report.completion import completion_section
from mlpricing.report.data_check import summary_section
from mlpricing.report.page import MONEY, Block, Chapter, Chart, Details, Notice, Page, Table, Text

_FORMATS = dict.fromkeys(("ratio", "lower", "upper"), ".3f")
_FORMATS |= dict.fromkeys(("exposure", "actual", "expected"), ",.0f")
_FORMATS |= {"rise it could see": ".0%", "cost at stake": MONEY}
_LEVELS_DRAWN = 24
_BREACHES_LISTED = 3
_ALARM = colour(3)


@dataclass(frozen=True)
class MonitorFindings:
    """`table` holds actual against expected. `segments` names some of its groupings."""

    answer: str
    breaches: list[str]
    table: pd.DataFrame
    drift: pd.DataFrame
    changes: pd.DataFrame
    segments: list[str]
    summary: Summary


def monitor_page(
    settings: Mapping[str, str],
    found: MonitorFindings,
    warned: Sequence[str],
    completion: Completion | None,
) -> Page:
    table = found.table[~found.table["factor"].isin([OVERALL, AS_CHARGED])]
    is_segment = table["factor"].isin(found.segments)
    sections = [
        Chapter("Result", _result(settings, found, warned, completion is not None)),
        Chapter("Since training", _changes(found.changes)),
        Chapter("By segment", _by_level(table[is_segment], found.drift)),
        Chapter("By factor", _by_level(table[~is_segment], found.drift)),
        Chapter("Mix", [_mix(found.drift)]),
    ]
    if completion:
        sections.append(completion_section(completion))
    sections.append(summary_section(found.summary))
    rows = f"{settings['model']}, on {settings['data']}"
    if "periods" in settings:
        rows += f", {settings['periods']}"
    return Page("Actual against expected", rows, [each for each in sections if each.blocks])


def _result(
    settings: Mapping[str, str], found: MonitorFindings, warned: Sequence[str], completed: bool
) -> list[Block]:
    blocks: list[Block] = [Text(found.answer)]
    blocks += [Notice(f"Breach, {sentence}") for sentence in found.breaches[:_BREACHES_LISTED]]
    blocks += [
        Notice(text[:1].upper() + text[1:] if text.startswith(("the", "for ")) else text)
        for text in warned
    ]
    if len(largest := by_size(found.table)):
        names = [group_name(*each) for each in largest[["factor", "level"]].to_numpy()]
        listed = largest.assign(group=names).rename(columns={"at_stake": "cost at stake"})
        columns = ["group", "measure", "cost at stake", "ratio", "lower", "upper"]
        caption = "Breaches by size. Groups overlap, so their amounts do not add up."
        blocks.append(Table(listed[columns], caption, _FORMATS))
    whole = found.table[found.table["factor"].isin([OVERALL, AS_CHARGED])]
    measures = whole["measure"].mask(whole["factor"] == AS_CHARGED, "cost, as charged")
    blocks.append(
        Table(_shown(whole.assign(measure=measures)).drop(columns="level"), "All rows.", _FORMATS)
    )
    tolerance = float(settings["tolerance"])
    beyond = f" by more than {tolerance:g}" if tolerance else ""
    method = (
        "A ratio is actual over expected. Its interval comes from the members' own deviations, and "
        "allows for the noise in the training rows. If nothing has changed, all the intervals hold "
        f"1 at once in about {100 - 100 * float(settings['false_alarms']):.4g}% of such reports. A "
        f"breach is an interval that misses 1{beyond}. "
    )
    if completed:
        method += "Actual amounts include the claims not yet paid, and the intervals their error."
    else:
        method += "Claims that are not yet paid make recent periods look low."
    return [*blocks, Text(method)]


def _changes(changes: pd.DataFrame) -> list[Block]:
    if changes.empty:
        return [Text("No level is new or gone, and no value is outside the range of training.")]
    caption = "Levels that are new or gone, and values outside the range of training."
    return [Table(changes.rename(columns={"treatment": "note"}), caption)]


def _by_level(table: pd.DataFrame, drift: pd.DataFrame) -> list[Block]:
    blocks: list[Block] = []
    for name, own in table.groupby("factor", sort=False):
        title = "period" if name == PERIOD else str(name)
        blocks.append(_factor_chart(title, own, drift[drift["factor"] == name]))
        blocks.append(Details(f"{title}: the figures", [Table(_shown(own), "", _FORMATS)]))
    if table["actual"].isna().any():
        blocks.append(Text("A group with too few members to show has no actual figures."))
    return blocks


def _mix(drift: pd.DataFrame) -> Table:
    indices = drift.drop_duplicates("factor")[["factor", "stability_index", "breach"]]
    caption = (
        "The population stability index of each factor's exposure against training. Below 0.1 is "
        f"customarily stable, and above {DRIFT_LIMIT} is a breach unless the rows are too few. "
        "For a factor from history it is among the members who have one."
    )
    shown = _marked(indices).rename(columns={"stability_index": "stability index"})
    return Table(shown, caption, {"stability index": ".3f"})


def _marked(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(breach=np.where(table["breach"], "breach", ""))


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """Put the ratio first, so that a phone shows it."""
    columns = ["level", "measure", "ratio", "lower", "upper", "breach", "detectable"]
    shown = _marked(table[[*columns, "exposure", "actual", "expected"]])
    return shown.rename(columns={"detectable": "rise it could see"})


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
    caption = f"{left_out} smaller levels are only in the table." if left_out else ""
    return chart(name, figure, caption)
