"""The report of a grid, and the chart of any leaderboard."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mlpricing.config.grid import briefly_described
from mlpricing.report.charts import INK, chart, colour, new_figure, short
from mlpricing.report.page import Block, Chapter, Chart, Details, Notice, Page, Table, Text
from mlpricing.report.words import listed

_MOST_IN_A_CHART = 25
_MOST_GROUPS_DRAWN = 12
_MOST_TIES_NAMED = 3
# The columns of variants.csv after the swept keys.
_STATE = ["state", "group", "reason"]


def grid_page(
    *,
    name: str,
    leaderboard: pd.DataFrame,
    pooled: pd.DataFrame | None,
    variants: pd.DataFrame,
    reports: Mapping[str, str],
    metrics: Mapping[str, str],
    headline: Sequence[str],
    cautions: Sequence[str],
) -> Page:
    """Show a grid. By variant, `reports` has its page and `metrics` the column that ranks it."""
    swept = list(variants.columns.drop(["variant", *_STATE]))
    groups = [own for _, own in leaderboard.groupby("group")]

    def linked(table: pd.DataFrame, most_rows: int = 200) -> Table:
        links = {"variant": [reports.get(variant, "") for variant in table["variant"]]}
        return Table(_worded(table, swept), most_rows=most_rows, links=links)

    sentences = pooled_winners(pooled)
    if not sentences:
        winners = [_winner(own, swept, metrics[own["variant"].iloc[0]]) for own in groups]
        sentences = _by_group(winners)
    chapters = [Chapter("The answer", [*map(Text, sentences), *map(Notice, cautions)])]
    if pooled is not None:
        chapters.append(_pooled_section(pooled))
    for number, own in enumerate(groups, 1):
        metric = metrics[own["variant"].iloc[0]]
        blocks: list[Block] = [linked(own[["rank", "model", *swept, *headline, "variant"]])]
        if number <= _MOST_GROUPS_DRAWN:
            blocks.insert(0, leaderboard_chart(own, metric, swept))
            best = own.drop_duplicates("variant")[["variant", *swept, "model", "rank", metric]]
            blocks.append(Details("The best model of each variant", [linked(best)]))
        title = f"Leaderboard of group {number}" if len(groups) > 1 else "Leaderboard"
        chapters.append(Chapter(title, blocks, folded=pooled is not None))
    where = Text("Each variant has models and tables of its own, in variants/NAME.")
    listing = linked(variants.assign(reason=variants["reason"].replace("", None)), len(variants))
    chapters.append(Chapter("Variants", [where, listing]))
    return Page(name, f"A grid of {len(variants):,} variants over {', '.join(swept)}", chapters)


def pooled_winners(pooled: pd.DataFrame | None) -> list[str]:
    """Say what ranks first over all the seeds, in each group."""
    if pooled is None:
        return []
    keys = _pooled_keys(pooled)
    winners = []
    for _, own in pooled.groupby("group"):
        metric = own["metric"].iloc[0]
        text = _winner(own.rename(columns={"mean": metric}), keys, metric)
        winners.append(f"{text} These are means over {own['seeds'].iloc[0]} seeds.")
    return _by_group(winners)


def with_swept_text(table: pd.DataFrame, swept: Sequence[str]) -> pd.DataFrame:
    """The table with its swept values as an experiment file has them, `null` included."""

    def text(value: object) -> str:
        if value is None or value != value:
            return "null"
        if isinstance(value, bool):
            return str(value).lower()
        return f"{value:.12g}" if isinstance(value, float) else str(value)

    return table.assign(**{key: list(map(text, table[key].tolist())) for key in swept})


def leaderboard_chart(lines: pd.DataFrame, metric: str, swept: Sequence[str]) -> Chart:
    """Draw the first of the ranked `lines`: each one's gap to the best, or else its `metric`."""
    shown = lines.head(_MOST_IN_A_CHART)
    paired = "gap_to_best" in lines
    # Above each mark, a name may be as wide as the chart.
    figure, (axes,) = new_figure(height=0.8 + 0.36 * len(shown), width=5.6)
    places = np.arange(len(shown))[::-1]
    values = shown["gap_to_best" if paired else metric].to_numpy()
    colours = [colour(position) for position in pd.factorize(shown["model"])[0]]
    axes.scatter(values, places, c=colours, zorder=3, s=24)
    words = _words(metric.removeprefix("cv_"))
    caption = "Lower is better."
    if paired:
        words += ", behind the best"
        axes.axvline(0, color=INK, linewidth=0.6)
        # Earlier releases gave a standard error alone.
        reach = 1.96 * shown["gap_std_error"]
        lower = shown.get("gap_lower", values - reach)
        axes.hlines(places, lower, shown.get("gap_upper", values + reach), colors=colours)
        caption = "Each gap with its 95% interval. One that reaches 0 is a tie."
    where = axes.get_yaxis_transform()
    for place, name in zip(places, _names(shown, swept), strict=True):
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
        axes.text(0.01, place + 0.24, short(name, 90), transform=where, fontsize=8, bbox=backing)
    axes.spines["left"].set_visible(False)
    axes.set(xlabel=words, yticks=[], ylim=(-0.5, len(shown) - 0.3))
    if len(lines) > len(shown):
        caption += f" The first {len(shown)} of {len(lines):,} models."
    return chart("leaderboard", figure, caption)


def _pooled_section(pooled: pd.DataFrame) -> Chapter:
    keys = _pooled_keys(pooled)
    text = (
        "Each seed draws its own folds, so its figures compare only with each other. Here each "
        "model and setting has its mean over the seeds, and their standard deviation. More seeds "
        "steady the mean, but add no members, so they hardly narrow a gap's interval."
    )
    blocks: list[Block] = [Text(text)]
    for number, (_, own) in enumerate(pooled.groupby("group"), 1):
        metric = own["metric"].iloc[0]
        shown = own.drop(columns=["group", "seeds", "metric"]).rename(columns={"mean": metric})
        if number <= _MOST_GROUPS_DRAWN:
            blocks.append(leaderboard_chart(shown, metric, keys))
        caption = f"Group {number}" if pooled["group"].nunique() > 1 else ""
        blocks.append(Table(_worded(shown, keys), caption))
    return Chapter("Over all seeds", blocks)


def _pooled_keys(pooled: pd.DataFrame) -> list[str]:
    columns = list(pooled.columns)
    return columns[1 : columns.index("group")]


def _winner(lines: pd.DataFrame, swept: Sequence[str], metric: str) -> str:
    """Name the first of the ranked `lines`, and those that it does not surely beat."""
    names = np.array(_names(lines, swept))
    figure = lines[metric].iloc[0]
    text = f"{names[0]} ranks first. Its {_words(metric)} is {figure:.5g}."
    paired = "gap_lower" in lines
    tied = ~(lines["gap_lower"] > 0) if paired else np.isclose(lines[metric], figure, 1e-9, 0)
    ties = names[1:][np.asarray(tied)[1:]].tolist()
    if len(ties) > _MOST_TIES_NAMED:
        ties[_MOST_TIES_NAMED:] = [f"{len(ties) - _MOST_TIES_NAMED:,} more"]
    if ties:
        why = "the 95% interval of the gap includes zero" if paired else "they score the same"
        text += f" It ties with {listed(ties)}: {why}."
    elif paired and len(lines) > 1:
        text += " It beats every other model, by more than luck explains at 95%."
    if paired and len(lines) > lines["model"].nunique():
        text += " The best of many variants is flattered by the folds that chose it."
    return text


def _by_group(sentences: Sequence[str]) -> list[str]:
    if len(sentences) == 1:
        return list(sentences)
    return [f"In group {number}, {text}" for number, text in enumerate(sentences, 1)]


def _names(lines: pd.DataFrame, swept: Sequence[str]) -> list[str]:
    """Name each line by its model and its swept values."""
    if not swept:
        return list(lines["model"])
    values = with_swept_text(lines, swept)[list(swept)].to_dict("records")
    return [
        f"{model} ({briefly_described({str(key): text for key, text in own.items()})})"
        for model, own in zip(lines["model"], values, strict=True)
    ]


def _worded(table: pd.DataFrame, swept: Sequence[str]) -> pd.DataFrame:
    """Head the table in words, but for the swept keys, and drop its empty columns."""
    shown = with_swept_text(table, swept).dropna(axis=1, how="all")
    return shown.rename(columns={name: _words(name) for name in shown if name not in swept})


def _words(column: object) -> str:
    return str(column).replace("_", " ")
