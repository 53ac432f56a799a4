"""The charts of a shock: observed against counterfactual, and effects with their intervals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from mlpricing.data.series.panel import TOTAL, Array
from mlpricing.data.series.shock_series import Usage, step_dates
from mlpricing.report.charts import (
    GREY,
    INK,
    chart,
    colour,
    new_figure,
    numbered,
    short,
    small_figure,
)
from mlpricing.report.page import Chart, Gallery

_MOST_SERIES = 60
_MOST_WINDOWS = 6
_MOST_INTERVALS = 40


def total_chart(usage: Usage, pointwise: pd.DataFrame) -> Chart:
    figure, (levels, differences, running) = new_figure(3, columns=1, height=2.2)
    own = pointwise[pointwise["series"] == TOTAL]
    days = _days(usage)
    _against_counterfactual(levels, usage, len(usage.panel.names), own, days)
    levels.set_title("Observed and counterfactual", loc="left", y=1)
    levels.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False)
    for axes, name, title in (
        (differences, "difference", "Observed less counterfactual"),
        (running, "cumulative", "Cumulative effect"),
    ):
        _band(axes, days[usage.baseline :], *(own[name + end] for end in ("", "_lower", "_upper")))
        axes.axhline(0, color=INK, linewidth=0.6)
        axes.set_title(title, loc="left", y=1)
    for axes in (levels, differences, running):
        _frame(axes, usage, days, most_ticks=12)
        _shade_windows(axes, usage, days)
    caption = "The total, with 95% bands. The dashed line ends the baseline; windows are shaded."
    return chart("total", figure, caption)


def series_gallery(usage: Usage, pointwise: pd.DataFrame) -> Gallery:
    """A chart for each of the largest series, in the order of their names."""
    sizes = np.nansum(usage.panel.values, axis=1)
    days = _days(usage)
    charts = []
    for row in sorted(np.argsort(-sizes, kind="stable")[:_MOST_SERIES].tolist()):
        figure, axes = small_figure()
        name = usage.names[row]
        # Measuring the labels of so many charts would take longer than drawing them.
        figure.set_layout_engine(None)
        figure.subplots_adjust(0.13, 0.1, 0.97, 0.9)
        _against_counterfactual(axes, usage, row, pointwise[pointwise["series"] == name], days)
        _frame(axes, usage, days, most_ticks=5)
        _shade_windows(axes, usage, days)
        axes.set_title(short(name, 40), loc="left", y=1)
        charts.append(chart(numbered("series", row), figure))
    caption = "Observed (black) and counterfactual (blue), with its 95% band. Windows are shaded."
    if len(charts) < len(sizes):
        caption += f" These are the {len(charts)} largest series; pointwise.csv has all."
    return Gallery(charts, caption)


def years_chart(years: pd.DataFrame) -> Gallery:
    """The total's rows of years.csv."""
    left, sums = small_figure()
    right, ratios = small_figure()
    places = np.arange(len(years))
    lower = years["lower"]
    upper = years["upper"].clip(upper=6)
    sums.bar(places - 0.2, years["observed"], 0.4, color=INK, label="observed")
    sums.bar(places + 0.2, years["expected"], 0.4, color=colour(0), label="expected")
    sums.legend(loc="lower right", bbox_to_anchor=(1, 0.99), ncols=2, frameon=False)
    sums.yaxis.set_major_formatter(EngFormatter(sep=""))
    ratios.axhline(1, color=INK, linewidth=0.6)
    ratios.vlines(places, lower, upper, color=colour(0))
    ratios.plot(places, years["rate_ratio"], "o", color=colour(0))
    for axes, title in ((sums, "Total"), (ratios, "Rate ratio")):
        axes.set_title(title, loc="left")
        axes.set_xticks(places, years["year"])
        axes.set_xlim(-0.7, len(years) - 0.3)
    caption = "The total by year, and its rate ratio with a 95% interval."
    return Gallery([chart("years", left), chart("rate_ratios", right)], caption)


def interval_chart(effects: pd.DataFrame, band: float) -> Gallery:
    windows = list(effects["window"].unique()[:_MOST_WINDOWS])
    names = [*effects["series"].unique()[:-1][:_MOST_INTERVALS], TOTAL]
    places = np.arange(len(names))
    charts = []
    for place, window in enumerate(windows):
        figure, (axes,) = new_figure(width=4.2, height=0.9 + 0.2 * len(names))
        own = effects[effects["window"] == window].set_index("series").loc[names]
        axes.axvspan(-band, band, color=GREY, alpha=0.35, linewidth=0)
        axes.axvline(0, color=INK, linewidth=0.6)
        axes.hlines(places, own["lower"], own["upper"].clip(upper=5), color=colour(0))
        axes.plot(own["effect"], places, "o", color=colour(0), markersize=4)
        axes.set_yticks(places, [short(name, 20) for name in names])
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.set_title(short(window, 30), loc="left", y=1)
        charts.append(chart(numbered("effects", place), figure))
    return Gallery(charts, "Effects with 95% intervals. The shaded band counts as normal.")


def _days(usage: Usage) -> Array:
    return np.asarray(date2num(step_dates(usage.panel)))


def _against_counterfactual(
    axes: Any, usage: Usage, row: int, own: pd.DataFrame, days: Array
) -> None:
    observed = usage.observed(row)
    axes.plot(days, observed, color=INK, linewidth=0.7, label="observed")
    _band(axes, days[usage.baseline :], own["counterfactual"], own["lower"], own["upper"])
    # Years ahead the band can dwarf the series.
    low, high = axes.get_ylim()
    axes.set_ylim(
        max(low, 0), min(high, 2 * max(np.nanmax(observed), own["counterfactual"].max(), 1e-9))
    )


def _shade_windows(axes: Any, usage: Usage, days: Array) -> None:
    for steps in usage.windows.values():
        axes.axvspan(*days[steps[[0, -1]]], color=GREY, alpha=0.25, linewidth=0)


def _band(axes: Any, days: Array, middle: pd.Series, lower: pd.Series, upper: pd.Series) -> None:
    axes.fill_between(days, lower, upper, color=colour(0), alpha=0.2, linewidth=0)
    axes.plot(days, middle, color=colour(0), linewidth=1, label="counterfactual")


def _frame(axes: Any, usage: Usage, days: Array, most_ticks: int) -> None:
    """Two years of the baseline are enough to show its seasons."""
    end = days[usage.baseline - 1]
    axes.axvline(end, color=INK, linewidth=0.6, linestyle="--")
    axes.set_xlim(max(days[0], end - 2 * 365), days[-1])
    locator = AutoDateLocator(minticks=1 + most_ticks // 4, maxticks=most_ticks + 1)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    axes.yaxis.set_major_locator(MaxNLocator(most_ticks // 4 + 2))
    if max(np.abs(axes.get_ylim())) > 2000:
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
