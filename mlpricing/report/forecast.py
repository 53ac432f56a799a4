"""The report of a forecast experiment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mlpricing.data.series.panel import TOTAL, Panel
from mlpricing.data.series.summary import SeriesSummary
from mlpricing.evaluation.forecast.scores import errors, ranked, scores
from mlpricing.models.forecasters.saved import SavedForecaster
from mlpricing.report.charts import (
    INK,
    chart,
    colour,
    legend,
    line_style,
    new_figure,
    numbered,
    short,
)
from mlpricing.report.page import (
    Block,
    Chapter,
    Chart,
    Details,
    Gallery,
    Lead,
    Page,
    Table,
    Text,
    number_text,
    warnings_section,
)

_SHOWN = 6
_LOW_COVERAGE = 0.9
_FORMATS = {"mape": ".2f", "mase": ".3f", "coverage": ".1%", "interval_width": ".1f"}


def forecast_page(
    name: str,
    summary: SeriesSummary,
    finals: Sequence[SavedForecaster],
    forecast: pd.DataFrame,
    backtest: pd.DataFrame,
) -> Page:
    """`finals` holds the models fitted on all the data, best first."""
    best = finals[0].label
    horizon = finals[0].horizon
    scored = errors(backtest)
    fans = pd.concat([backtest, forecast.assign(origin="")]).query("model == @best")
    sections = [
        _answer(summary.panel, ranked(scored), forecast),
        warnings_section(),
        Chapter("Forecast", _outlook(summary, best, horizon, fans)),
        Chapter("Models", _comparison(scored, finals)),
        Chapter("The series forecast worst", _worst(summary.panel, horizon, scored, best, fans)),
        Chapter("Data", _data(summary), folded=True),
    ]
    if len(summary.panel.names) == 1:
        del sections[-2]
    shown = [section for section in sections if section.blocks]
    return Page(name, f"{summary.headline()}, forecast {horizon} steps ahead", shown)


def _answer(panel: Panel, board: pd.DataFrame, forecast: pd.DataFrame) -> Chapter:
    best = board.iloc[0]
    name = TOTAL if len(panel.names) > 1 else panel.names[0]
    model = f"{best.name} had the lowest error in the backtest"
    if pd.notna(best.mape):
        model += f": {best.mape:.3g}% on average"
        if len(board) > 1:
            model += f", against {board.mape.iloc[1]:.3g}% for {board.index[1]}"
    sure = f"Its 95% intervals held {best.coverage:.0%} of the backtest's values."
    if best.coverage < _LOW_COVERAGE:
        sure += " The series changed in ways that their past did not show, and may again."
    leads = [Lead("Which model", f"{model}."), Lead("How sure", sure)]
    ahead = forecast[(forecast.model == best.name) & (forecast.series == name)]
    for time, *figures in ahead[["time", "forecast", "lower", "upper"]][-1:].to_numpy():
        middle, lower, upper = map(number_text, figures)
        subject = "The total" if name == TOTAL else name
        text = f"{subject} is {middle} at {time}, with a 95% interval of {lower} to {upper}."
        leads.insert(0, Lead("The forecast", text))
    return Chapter("The answer", leads)


def _outlook(summary: SeriesSummary, best: str, horizon: int, fans: pd.DataFrame) -> list[Block]:
    panel = summary.panel
    several = len(panel.names) > 1
    name = TOTAL if several else panel.names[0]
    ahead = fans[(fans.series == name) & (fans.origin == "")]
    blocks: list[Block] = [
        Text(
            f"The forecast of {best} is blue, with its 95% interval. Its backtest forecasts, each "
            "made from earlier values alone, are orange."
        ),
        _fans(
            "forecast_total",
            panel,
            horizon,
            [name],
            fans,
            "The total of all series." if several else "",
        ),
        Details("The figures", [Table(ahead[["series", "time", "forecast", "lower", "upper"]])]),
    ]
    if several:
        largest = np.argsort(-np.nanmean(np.abs(panel.values), axis=1), kind="stable")[:_SHOWN]
        names = [panel.names[row] for row in largest]
        caption = "The largest series. All of them are in forecast.csv."
        blocks.append(_fans("forecast_largest", panel, horizon, names, fans, caption))
    return blocks


def _comparison(scored: pd.DataFrame, finals: Sequence[SavedForecaster]) -> list[Block]:
    board = ranked(scored)
    blocks: list[Block] = [
        Table(
            board.reset_index(),
            "MAPE and the intervals' width are in per cent of the actual value. MASE is the error "
            "over that of repeating last year's value inside the training window.",
            _FORMATS,
        )
    ]
    by_origin = scores(scored, ["model", "origin"]).mape.unstack().reindex(board.index)
    formats = dict.fromkeys(by_origin.columns, ".2f")
    blocks += [
        _by_horizon(scored, list(board.index)),
        Table(by_origin.reset_index(), "MAPE by origin, the last time known.", formats, heat=True),
    ]
    for final in finals:
        tables: list[Block] = [
            Table(each, most_rows=60) for each in final.estimator.describe().values()
        ]
        if params := final.estimator.get_params(deep=False):
            tables.insert(0, Text(", ".join(f"{key}: {value}" for key, value in params.items())))
        if tables:
            blocks.append(Details(f"What {final.label} chose from all the data", tables))
    return blocks


def _by_horizon(scored: pd.DataFrame, labels: list[str]) -> Chart:
    by_step = scores(scored, ["model", "step"]).sort_index()
    figure, (left, right) = new_figure(2)
    for position, label in enumerate(labels):
        rows = by_step.loc[label]
        style = line_style(position) | {"marker": "." if len(rows) < 30 else ""}
        left.plot(rows.index, rows.mape, label=short(label), **style)
        right.plot(rows.index, 100 * rows.coverage, **style)
    right.axhline(95, color=INK, linewidth=0.8, linestyle=":")
    for axes, title in ((left, "MAPE, %"), (right, "Values inside the 95% interval, %")):
        axes.set(title=title, xlabel="steps ahead")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(left)
    return chart("error_by_horizon", figure, "The backtest's error and coverage by horizon.")


def _worst(
    panel: Panel, horizon: int, scored: pd.DataFrame, best: str, fans: pd.DataFrame
) -> list[Block]:
    worst = scores(scored[scored.model == best], ["series"])
    worst = worst.sort_values(["mape", "rmse"], ascending=False, kind="stable").head(10)
    return [
        Table(worst.reset_index(), f"The highest backtest errors of {best}.", _FORMATS),
        _fans("forecast_worst", panel, horizon, list(worst.index[:_SHOWN]), fans),
    ]


def _data(summary: SeriesSummary) -> list[Block]:
    notes = [*summary.warnings(), *summary.remarks()] or ["Every series is complete."]
    table = summary.table()
    noted_first = table.sort_values("notes", key=lambda notes: notes == "", kind="stable")
    return [*map(Text, notes), Details("Each series (also in series.csv)", [Table(noted_first)])]


def _fans(
    file: str, panel: Panel, horizon: int, names: list[str], fans: pd.DataFrame, caption: str = ""
) -> Chart | Gallery:
    alone = len(names) == 1
    charts = []
    times = panel.timeline.labels(0, panel.length + horizon)
    steps = {time: step for step, time in enumerate(times)}
    for place, name in enumerate(names):
        figure, (axes,) = new_figure(width=8 if alone else 4.2, height=3.4 if alone else 2.6)
        history = _total(panel) if name == TOTAL else panel.values[panel.names.index(name)]
        # A value between two gaps has no line to lie on.
        axes.plot(history, color=INK, linewidth=1.1, marker=".", markersize=2)
        for origin, rows in fans[fans.series == name].groupby("origin"):
            at = rows.time.map(steps)
            tint = colour(1 if origin else 0)
            axes.fill_between(at, rows.lower, rows.upper, color=tint, alpha=0.18, linewidth=0.5)
            axes.plot(at, rows.forecast, color=tint, marker="." if horizon < 4 else "")
        axes.set_title(short(name, 40))
        _label_axes(axes, panel, horizon, ticks=8 if alone else 4)
        charts.append(chart(numbered(file, place), figure, caption if alone else ""))
    return charts[0] if alone else Gallery(charts, caption)


def _total(panel: Panel) -> Any:
    """The sum of the series begun so far, blank where one of them has a gap."""
    begun = np.arange(panel.length) >= panel.starts[:, None]
    return panel.total(np.where(begun, panel.values, 0 if panel.weights is None else np.nan))


def _label_axes(axes: Any, panel: Panel, horizon: int, ticks: int) -> None:
    length = panel.length + horizon
    season = panel.timeline.season
    gap = -(-length // ticks)
    steps = range(0, length, gap if 2 * gap < season else -(-gap // season) * season)
    axes.set_xticks(steps, [panel.timeline.label(step) for step in steps])
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value, 9):,.10g}"))
