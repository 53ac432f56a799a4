"""The report of a forecast experiment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mlpricing.config.forecast import ForecastExperiment
from mlpricing.data.series.panel import TOTAL, Panel
from mlpricing.data.series.summary import SeriesSummary
from mlpricing.evaluation.forecast.scores import errors, ranked, scores
from mlpricing.models.forecasters.saved import SavedForecaster
from mlpricing.progress import warnings_so_far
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
    Sketch,
    Table,
    Text,
    number_text,
    warnings_lead,
    warnings_section,
)
from mlpricing.report.words import counted, listed, model_meaning
from mlpricing.scoring.built_in import built_in_name

_SHOWN = 6
_LOW_COVERAGE = 0.9
# Bounds on the page's size: about 2 kB for a sketch, and 0.2 kB for a step.
_MOST_SKETCHES = 5_000
_MOST_STEPS = 5_000
_MOST_UNFOLDED = 60
# The heading and the format of each score.
_SCORES = {
    "mape": ("MAPE %", ".2f"),
    "rmse": ("RMSE", ""),
    "mase": ("MASE", ".3f"),
    "coverage": ("coverage", ".1%"),
    "interval_width": ("interval width %", ".1f"),
    "interval_score": ("interval score %", ".1f"),
}


def forecast_page(
    experiment: ForecastExperiment,
    summary: SeriesSummary,
    finals: Sequence[SavedForecaster],
    forecast: pd.DataFrame,
    backtest: pd.DataFrame,
) -> Page:
    """Draw the report. `finals` holds the models fitted on all the data, best first."""
    value = f"“{experiment.data.value}”"
    panel = summary.panel
    best = finals[0].label
    horizon = finals[0].horizon
    scored = errors(backtest)
    fans = pd.concat([backtest, forecast.assign(origin="")]).query("model == @best")
    ahead = forecast[forecast.model == best]
    sections = [
        _answer(panel, value, finals[0], scored, ahead),
        warnings_section(),
        Chapter("Forecast", _outlook(summary, best, horizon, fans)),
        Chapter("Models", _comparison(scored, finals)),
    ]
    if len(panel.names) > 1:
        sections += [
            Chapter("The series forecast worst", _worst(panel, horizon, scored, best, fans)),
            Chapter("Every series", _every_series(panel, ahead, scored[scored.model == best])),
        ]
    sections.append(Chapter("Data", _data(summary), folded=True))
    shown = [section for section in sections if section.blocks]
    subtitle = f"{value} in {summary.headline()}, forecast {counted(horizon, 'step')} ahead"
    return Page(experiment.name, subtitle, shown)


def _answer(
    panel: Panel, value: str, final: SavedForecaster, scored: pd.DataFrame, ahead: pd.DataFrame
) -> Chapter:
    board = ranked(scored)
    best = board.iloc[0]
    leads = []
    name = TOTAL if len(panel.names) > 1 else panel.names[0]
    subject = f"The forecast of {value}"
    if len(panel.names) > 1:
        subject += ", summed over all series," if panel.weights is None else ", on average,"
    for last in ahead[ahead.series == name].tail(1).itertuples():
        text = f"{subject} is {number_text(last.forecast)} at {last.time}, {_interval(last)}."
        leads.append(Lead("The forecast", text))

    model = f"{best.name} had the lowest error in the backtest"
    if pd.notna(best.mape):
        model += f": {best.mape:.3g}% on average"
        if len(board) > 1:
            model += f", against {board.mape.iloc[1]:.3g}% for {board.index[1]}"
    leads.append(Lead("Which model", f"{model}. Its method: {_meaning(final)}."))
    sure = f"Its 95% intervals held {best.coverage:.0%} of the backtest's values."
    if best.coverage < _LOW_COVERAGE:
        sure += " The series changed in ways that their past did not show, and may again."
    leads.append(Lead("How sure", f"{sure} {_ties(scored, board)}".strip()))
    # Intervals that failed must not be followed by an all-clear.
    if warnings_so_far() or not best.coverage < _LOW_COVERAGE:
        leads.append(warnings_lead())
    return Chapter("The answer", leads)


def _interval(row: Any) -> str:
    return f"with a 95% interval of {number_text(row.lower)} to {number_text(row.upper)}"


def _meaning(final: SavedForecaster) -> str:
    kind = type(final.estimator)
    return model_meaning(built_in_name(kind) or kind.__name__)


def _ties(scored: pd.DataFrame, board: pd.DataFrame) -> str:
    """Name the models that the first does not beat at every origin. Series err together."""
    by_origin = scores(scored, ["model", "origin"]).mape.unstack().reindex(board.index)
    by_origin = by_origin.dropna(axis=1)
    if len(board) < 2 or by_origin.empty:
        return ""
    if by_origin.shape[1] == 1:
        return "The backtest has one origin, so its lead may be luck."
    is_beaten = (by_origin > by_origin.iloc[0]).all(axis=1)
    if close := list(by_origin.index[1:][~is_beaten[1:]]):
        return f"Its lead may be luck: at some origin it was no better than {listed(close)}."
    return f"It was best at each of the {by_origin.shape[1]} origins."


def _every_series(panel: Panel, ahead: pd.DataFrame, scored: pd.DataFrame) -> list[Block]:
    """Give each series' figures and a sketch of it. `ahead` is the best model's forecast."""
    by_name = dict(iter(ahead.groupby("series", sort=False)))
    mape = scores(scored, ["series"]).mape
    lines = []
    sketches: list[Sketch] = []
    for row, name in enumerate(panel.names):
        if (own := by_name.get(name)) is None:
            continue
        last = next(own.tail(1).itertuples())
        lines.append(
            {
                "series": name,
                "latest value": panel.values[row][panel.observed[row]][-1],
                f"forecast for {last.time}": last.forecast,
                "lower": last.lower,
                "upper": last.upper,
                "mean forecast": own.forecast.mean(),
                "backtest MAPE %": mape.get(name),
            }
        )
        if len(sketches) < _MOST_SKETCHES:
            text = f"{number_text(last.forecast)} at {last.time}, {_interval(last)}"
            sketches.append(_sketch(name, panel.values[row], own, panel.timeline.label(0), text))
    caption = "Each series (black) and its forecast (blue), with the 95% interval."
    if len(sketches) < len(lines):
        caption += f" These are the first {len(sketches):,} of {len(lines):,}."
    about = "Lower and upper bound the 95% interval. The mean is over all steps of the forecast."
    steps = ahead[ahead.series != TOTAL][["series", "time", "forecast", "lower", "upper"]]
    return [
        Table(pd.DataFrame(lines), about, {"backtest MAPE %": ".2f"}, most_rows=len(lines)),
        Details("Each step (also in forecast.csv)", [Table(steps, most_rows=_MOST_STEPS)]),
        Details("A chart of each", [Gallery(sketches, caption)], open=len(lines) <= _MOST_UNFOLDED),
    ]


def _sketch(name: str, history: np.ndarray, ahead: pd.DataFrame, first: str, text: str) -> Sketch:
    figures = np.concatenate([history, ahead.lower, ahead.upper, ahead.forecast])
    lowest = figures[np.isfinite(figures)].min()
    highest = figures[np.isfinite(figures)].max()
    across = np.linspace(0, 300, len(history) + len(ahead))
    later = across[len(history) :]

    def path(places: np.ndarray, values: Any) -> str:
        """Join the points, and start anew after a gap."""
        down = 80 * (highest - np.asarray(values)) / ((highest - lowest) or 1)
        known = np.isfinite(down)
        starts = known & ~np.r_[False, known[:-1]]
        return "".join(
            f"M{x:.1f} {y:.1f}h0" if start else f"L{x:.1f} {y:.1f}"
            for x, y, start in zip(places[known], down[known], starts[known], strict=True)
        )

    return Sketch(
        title=name,
        text=text,
        history=path(across[: len(history)], history),
        forecast=path(later, ahead.forecast),
        band=path(np.r_[later, later[::-1]], np.r_[ahead.lower, ahead.upper.to_numpy()[::-1]]),
        highest=number_text(highest),
        lowest=number_text(lowest),
        first=first,
        last=ahead.time.iloc[-1],
    )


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
        caption = "The largest series."
        blocks.append(_fans("forecast_largest", panel, horizon, names, fans, caption))
    return blocks


def _comparison(scored: pd.DataFrame, finals: Sequence[SavedForecaster]) -> list[Block]:
    board = ranked(scored)
    kinds = [(final.label, _meaning(final)) for final in finals]
    blocks: list[Block] = [
        _scores_table(
            board,
            "In the backtest, each model forecasts the past from what was known before. MAPE is "
            "its mean error, and RMSE the root of its mean squared error. MASE is the error over "
            "that of repeating last year's value. Coverage is the share of values inside the 95% "
            "intervals, whose score adds 40 times each miss to their width. Per cent is of the "
            "actual value.",
        ),
        Details(
            "What each model is", [Table(pd.DataFrame(kinds, columns=["model", "what it is"]))]
        ),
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


def _scores_table(figures: pd.DataFrame, caption: str) -> Table:
    headings = {name: heading for name, (heading, _) in _SCORES.items()}
    shown = figures[list(_SCORES)].rename(columns=headings).reset_index()
    return Table(shown, caption, dict(_SCORES.values()))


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
        _scores_table(worst, f"The highest backtest errors of {best}."),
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
