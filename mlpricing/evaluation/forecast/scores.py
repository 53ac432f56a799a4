"""Backtest forecasts beside what happened, and their scores."""

import numpy as np
import pandas as pd

from mlpricing.data.series.carried import known_after
from mlpricing.data.series.panel import TOTAL, Array, Panel
from mlpricing.models.forecasters.base import Forecast
from mlpricing.models.forecasters.intervals import COVERAGE

BACKTEST_COLUMNS = ["model", "series", "origin", "time", "forecast", "lower", "upper", "actual"]


def backtest_rows(forecast: Forecast, panel: Panel, origin: int) -> pd.DataFrame:
    """The forecast's table with `origin` (the last time known), `actual`, `step` and `unit`."""
    window, rows = known_after(panel, origin)
    steps = np.arange(1, len(forecast.times) + 1)
    later = np.pad(panel.values[rows, origin:], ((0, 0), (0, len(steps))), constant_values=np.nan)
    actual = later[:, : len(steps)]
    table = forecast.table(
        step=steps,
        # The total has an actual value only where all of its series have one.
        actual=np.vstack([actual, window.total(actual)]),
        unit=np.append(_naive_error(window), np.nan)[:, None],
    )
    return table[table.step <= panel.length - origin].assign(
        origin=panel.timeline.label(origin - 1)
    )


def errors(backtest: pd.DataFrame) -> pd.DataFrame:
    """The rows that are scored, with the terms whose means are the scores."""
    rows = backtest[(backtest.series != TOTAL) & backtest.actual.notna()]
    error, size = (rows.forecast - rows.actual).abs(), rows.actual.abs()
    # An interval of no width around a constant must not miss it by a rounding error.
    slack = 1e-9 * size
    # Gneiting and Raftery (2007), equation 43: the width, and 40 times any miss of a 95% interval.
    miss = (rows.lower - rows.actual).clip(lower=0) + (rows.actual - rows.upper).clip(lower=0)
    interval_score = rows.upper - rows.lower + 2 / (1 - COVERAGE) * miss
    return rows.assign(
        rmse=error**2,
        mape=100 * error / size.where(size > 0),
        coverage=rows.actual.between(rows.lower - slack, rows.upper + slack).astype(float),
        mase=error / rows.unit,
        interval_width=100 * (rows.upper - rows.lower) / size.where(size > 0),
        interval_score=100 * interval_score / size.where(size > 0),
    )


def scores(scored: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Average each score over each group. The intervals' width and score are in per cent."""
    names = ["rmse", "mape", "coverage", "mase", "interval_width", "interval_score"]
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
