"""The report of a grid, and the chart of any leaderboard."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mlpricing.report.charts import INK, chart, colour, new_figure, short
from mlpricing.report.page import Block, Chapter, Chart, Details, Notice, Page, Table, Text

_MOST_IN_A_CHART = 25
_MOST_GROUPS_DRAWN = 12
_LONGEST_LABEL = 80


def grid_page(
    name: str,
    leaderboard: pd.DataFrame,
    variants: pd.DataFrame,
    labels: Mapping[str, str],
    metrics: Mapping[str, str],
    headline: Sequence[str],
    cautions: Sequence[str],
) -> Page:
    """By variant, `labels` says its swept values and `metrics` names the column that ranks it."""
    groups = [own for _, own in leaderboard.groupby("group")]
    swept = list(variants.columns[1:-3])
    answer: list[Block] = [
        Text(f"In group {n}, " * (len(groups) > 1) + _winner(own, labels, metrics))
        for n, own in enumerate(groups, 1)
    ]
    chapters = [Chapter("The answer", [*answer, *map(Notice, cautions)])]
    for number, own in enumerate(groups, 1):
        metric = metrics[own["variant"].iloc[0]]
        shown = with_swept_text(own[["rank", "model", *swept, *headline]], swept)
        shown = shown.dropna(axis=1, how="all")
        shown = shown.rename(columns={column: column.replace("_", " ") for column in headline})
        blocks: list[Block] = [Table(shown)]
        if number <= _MOST_GROUPS_DRAWN:
            blocks.insert(0, leaderboard_chart(own, metric, labels))
            blocks.append(Details("The best model of each variant", [_best_of_each(own, metric)]))
        title = f"Leaderboard of group {number}" if len(groups) > 1 else "Leaderboard"
        chapters.append(Chapter(title, blocks))
    where = Text("Each variant has a report, models and tables of its own, in variants/NAME.")
    listed = with_swept_text(variants, swept).replace("", None).dropna(axis=1, how="all")
    chapters.append(Chapter("Variants", [where, Table(listed, most_rows=len(listed))]))
    return Page(name, f"A grid of {len(variants):,} variants over {', '.join(swept)}", chapters)


def with_swept_text(table: pd.DataFrame, swept: Sequence[str]) -> pd.DataFrame:
    """The table with its swept values as an experiment file has them, `null` included."""

    def text(value: object) -> str:
        if value is None or value != value:
            return "null"
        if isinstance(value, bool):
            return str(value).lower()
        return f"{value:.12g}" if isinstance(value, float) else str(value)

    return table.assign(**{key: list(map(text, table[key].tolist())) for key in swept})


def leaderboard_chart(lines: pd.DataFrame, metric: str, labels: Mapping[str, str]) -> Chart:
    """The first of the ranked `lines`: each one's gap to the best, or else its `metric`."""
    shown, paired = lines.head(_MOST_IN_A_CHART), "gap_to_best" in lines
    names = [short(model, 24) for model in shown["model"]]
    if "variant" in shown:
        # A variant's name begins with its number, so it differs from the others however it is cut.
        fitting = max(map(len, labels.values())) <= _LONGEST_LABEL
        own = (labels[variant] if fitting else variant for variant in shown["variant"])
        names = [f"{label}:  {model}" for model, label in zip(names, own, strict=True)]
    width = 5.5 + 0.06 * max(map(len, names))
    figure, (axes,) = new_figure(height=0.9 + 0.26 * len(shown), width=width)
    places = np.arange(len(shown))[::-1]
    for position, model in enumerate(shown["model"].unique()):
        own_lines = (shown["model"] == model).to_numpy()
        values = shown.loc[own_lines, "gap_to_best" if paired else metric]
        errors = shown.loc[own_lines, "gap_std_error"].fillna(0) if paired else None
        axes.errorbar(values, places[own_lines], xerr=errors, fmt="o", color=colour(position))
    words = metric.removeprefix("cv_").replace("_", " ")
    if paired:
        axes.axvline(0, color=INK, linewidth=0.6)
    axes.set_yticks(places, names)
    axes.set(xlabel=f"{words}, behind the best" if paired else words, ylim=(-0.6, len(shown) - 0.4))
    caption = "Mean gap over paired folds, ± one standard error." if paired else "Lower is better."
    if len(lines) > len(shown):
        caption += f" The first {len(shown)} of {len(lines):,} models."
    return chart("leaderboard", figure, caption)


def _winner(lines: pd.DataFrame, labels: Mapping[str, str], metrics: Mapping[str, str]) -> str:
    best = lines.iloc[0]
    metric = metrics[best["variant"]]
    text = (
        f"{best['model']} ranks first, with {labels[best['variant']]}. "
        f"Its {metric.replace('_', ' ')} is {best[metric]:.5g}."
    )
    if "gap_to_best" in lines and len(lines) > 1:
        close = int((~(lines["gap_to_best"] > lines["gap_std_error"])).iloc[1:].sum())
        text += (
            f" Within one standard error of it: {close} of the other {len(lines) - 1} models."
            if close
            else " It leads every other model by more than one standard error."
        )
    if "gap_to_best" in lines and lines["variant"].nunique() > 1:
        text += " The best of many variants is flattered by the folds that chose it."
    return text


def _best_of_each(lines: pd.DataFrame, metric: str) -> Table:
    return Table(lines.drop_duplicates("variant")[["variant", "model", "rank", metric]])
