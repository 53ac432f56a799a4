"""Read a long table of series into a panel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlpricing.config.forecast import SeriesData
from mlpricing.data.database import connect
from mlpricing.data.reading.table import read_table
from mlpricing.data.series.panel import TOTAL, Array, Panel
from mlpricing.data.series.timeline import IrregularTimeError, Timeline, infer_timeline
from mlpricing.errors import InputError
from mlpricing.scoring.headers import Column

SEPARATOR = " / "

Locate = Callable[[int], str]


def load_panel(data: SeriesData, covariates: Sequence[str] = (), *, key: str = "data") -> Panel:
    """The series of `data`, sorted by name, with the numeric columns `covariates` beside them."""
    levels = {f"series_{i}": name for i, name in enumerate(data.series_columns)}
    extras = {f"covariate_{i}": name for i, name in enumerate(covariates)}
    columns = {alias: Column(name, "text") for alias, name in levels.items()}
    columns |= {"time": Column(data.time, "period"), "value": Column(data.value, "number")}
    columns |= {alias: Column(name, "number") for alias, name in extras.items()}
    with connect() as connection:
        table = read_table(connection, data.path, columns, data.format, key=key)
        rows = connection.sql(f"FROM {table.name} ORDER BY source_file, source_row").df()

    def locate(position: int) -> str:
        return table.locate(int(rows.source_file[position]), int(rows.source_row[position]))

    frame = rows.rename(columns={alias: column.name for alias, column in columns.items()})
    return build_panel(frame, data.series_columns, data.time, data.value, covariates, locate)


def build_panel(
    frame: pd.DataFrame,
    series: Sequence[str],
    time: str,
    value: str,
    covariates: Sequence[str] = (),
    locate: Locate = lambda position: f"row {position + 1}",
) -> Panel:
    """A panel from rows that are already read: levels and canonical times as text."""
    for column in [*series, time]:
        if (empty := frame[column].isna().to_numpy()).any():
            raise InputError(
                f"{locate(int(empty.argmax()))}: '{column}' is empty. Fill it in or remove the row."
            )
    if frame[value].isna().all():
        raise InputError(f"Column '{value}' holds no value to forecast.")
    names, levels, rows = _identify(frame, series, value, locate)
    timeline, steps = _place(frame[time], locate)
    if (repeated := pd.Series(rows * (steps.max() + 1) + steps).duplicated().to_numpy()).any():
        second = int(repeated.argmax())
        first = int(((rows == rows[second]) & (steps == steps[second])).argmax())
        times = dict.fromkeys([frame[time].iloc[first], frame[time].iloc[second]])
        raise InputError(
            f"Series '{names[rows[second]]}' has the {timeline.frequency} time "
            f"{' = '.join(times)} twice: {locate(first)} and {locate(second)}. Remove one, or add "
            "the column that tells them apart to `series`."
        )

    # Times with no value in any series, before the first or after the last, are not history.
    used = steps[frame[value].notna().to_numpy()]
    timeline = replace(timeline, first=timeline.first + int(used.min()) * timeline.stride)

    def spread(column: str) -> Array:
        grid = np.full((len(names), steps.max() + 1), np.nan)
        grid[rows, steps] = frame[column].to_numpy(dtype=float, na_value=np.nan)
        return grid[:, used.min() : used.max() + 1]

    panel = Panel(names, spread(value), timeline, levels, {c: spread(c) for c in covariates})
    if (blank := ~panel.observed.any(axis=1)).any():
        row = int(blank.argmax())
        raise InputError(
            f"{locate(int((rows == row).argmax()))}: series '{names[row]}' has no value of "
            f"'{value}' at any time. Fill it in or remove its rows."
        )
    return panel


def _identify(
    frame: pd.DataFrame, series: Sequence[str], value: str, locate: Locate
) -> tuple[tuple[str, ...], Mapping[str, tuple[str, ...]], NDArray[np.int64]]:
    """The series' names, their levels by column, and the series of each row."""
    if not series:
        name = "all" if value.casefold() == TOTAL else value
        return (name,), {}, np.zeros(len(frame), dtype=np.int64)
    rows, keys = pd.MultiIndex.from_frame(frame[list(series)].astype(str)).factorize(sort=True)
    names = tuple(SEPARATOR.join(key) for key in keys)
    seen: set[str] = set()
    for row, name in enumerate(names):
        if name.casefold() == TOTAL:
            reason = (
                "is kept for the sum of all series, which is added for you. Remove these rows, or "
                "rename them if they are not a sum"
            )
        elif name in seen:
            reason = f"fits two series, as a level contains '{SEPARATOR}'. Rename that level"
        else:
            seen.add(name)
            continue
        raise InputError(f"{locate(int((rows == row).argmax()))}: the name '{name}' {reason}.")
    levels = {column: tuple(key[i] for key in keys) for i, column in enumerate(series)}
    return names, levels, np.asarray(rows, dtype=np.int64)


def _place(times: pd.Series, locate: Locate) -> tuple[Timeline, NDArray[np.int64]]:
    """The timeline, and the step of each row."""
    codes, uniques = pd.factorize(times.astype(str), sort=True)
    labels, weights = list(uniques), np.bincount(codes)
    try:
        timeline, steps = infer_timeline(labels, weights)
        _refuse_outlying(steps, timeline)
    except IrregularTimeError as error:
        where = locate(int((codes == error.position).argmax()))
        raise InputError(
            f"{where}: '{labels[error.position]}' in column '{times.name}' {error}. Times must be "
            "evenly spaced (daily, weekly, monthly, quarterly or yearly); some may be missing."
        ) from None
    return timeline, steps[codes]


def _refuse_outlying(steps: NDArray[np.int64], timeline: Timeline) -> None:
    """A mistyped year would otherwise move the origin of every forecast."""
    order = np.argsort(steps)
    gaps = np.diff(steps[order])
    if len(gaps) and gaps.max() > max(len(steps), 2 * timeline.season, 10):
        before = int(gaps.argmax())
        stray = order[before] if before < len(gaps) / 2 else order[before + 1]
        raise IrregularTimeError(int(stray), f"lies {gaps.max():,} steps from the other times")
