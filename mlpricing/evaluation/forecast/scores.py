"""Backtest forecasts beside what happened, and their scores."""

import numpy as np
import pandas as pd

from mlpricing.data.series.panel import TOTAL, Array, Panel
from mlpricing.models.series.base import Forecast

BACKTEST_COLUMNS = ["model", "series", "origin", "time", "forecast", "lower", "upper", "actual"]


def backtest_rows(forecast: Forecast, panel: Panel, origin: int) -> pd.DataFrame:
    """The forecast's table with `origin` (the last time known), `actual`, `step` and `unit`."""
    window, rows = panel.window(origin)
    actual = panel.values[rows, origin : origin + len(forecast.times)]
    steps = actual.shape[1]
    table = forecast.table()
    table["step"] = np.tile(np.arange(1, len(forecast.times) + 1), len(forecast.names))
    table = table[table.step <= steps]
    # The total has an actual value only where all of its series have one.
    return table.assign(
        origin=panel.timeline.label(origin - 1),
        actual=np.vstack([actual, actual.sum(axis=0)]).ravel(),
        unit=np.repeat(np.append(_naive_error(window), np.nan), steps),
    )


def errors(backtest: pd.DataFrame) -> pd.DataFrame:
    """The rows that are scored, with the terms whose means are the scores."""
    rows = backtest[(backtest.series != TOTAL) & backtest.actual.notna()]
    error, size = (rows.forecast - rows.actual).abs(), rows.actual.abs()
    # An interval of no width around a constant must not miss it by a rounding error.
    slack = 1e-9 * size
    return rows.assign(
        rmse=error**2,
        mape=100 * error / size.where(size > 0),
        coverage=rows.actual.between(rows.lower - slack, rows.upper + slack).astype(float),
        mase=error / rows.unit,
        interval_width=100 * (rows.upper - rows.lower) / size.where(size > 0),
    )


def scores(scored: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """RMSE, MAPE, coverage, MASE and the intervals' width in per cent, for each group."""
    names = ["rmse", "mape", "coverage", "mase", "interval_width"]
    means = scored.groupby(by, sort=False)[names].mean()
    return means.assign(rmse=np.sqrt(means.rmse))


def ranked(scored: pd.DataFrame) -> pd.DataFrame:
    """The models' scores, best first. RMSE decides where MAPE cannot, as when all is zero."""
    return scores(scored, ["model"]).sort_values(["mape", "rmse"], kind="stable")


def _naive_error(window: Panel) -> Array:
    """MASE's unit: the mean absolute change over a season, or over a step in a shorter series."""
    unit = np.full(len(window.names), np.nan)
    for lag in (1, window.timeline.season):
        changes = np.abs(window.values[:, lag:] - window.values[:, :-lag])
        counts = (~np.isnan(changes)).sum(axis=1)
        unit = np.where(counts > 0, np.nansum(changes, axis=1) / np.maximum(counts, 1), unit)
    return np.where(unit > 0, unit, np.nan)
