"""Read a long table of series into a panel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlpricing.config.forecast import SeriesData
from mlpricing.config.shock import SEPARATOR
from mlpricing.data.database import connect
from mlpricing.data.reading.table import read_table
from mlpricing.data.series.carried import without_carried
from mlpricing.data.series.panel import TOTAL, Array, Panel, fill_gaps
from mlpricing.data.series.timeline import IrregularTimeError, Timeline, infer_timeline
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column

Locate = Callable[[int], str]


def load_panel(data: SeriesData) -> Panel:
    """Read the series to forecast. Figures that were only carried forward become gaps."""
    return without_carried(read_panel(data))


def read_panel(data: SeriesData, covariates: Sequence[str] = ()) -> Panel:
    """Read the series of `data`, sorted by name, with the numeric `covariates` beside them."""
    levels = {f"series_{i}": name for i, name in enumerate(data.series_columns)}
    covariates = [*covariates, *filter(None, [data.weight])]
    extras = {f"covariate_{i}": name for i, name in enumerate(covariates)}
    columns = {alias: Column(name, "text") for alias, name in levels.items()}
    columns |= {"time": Column(data.time, "period"), "value": Column(data.value, "number")}
    columns |= {alias: Column(name, "number") for alias, name in extras.items()}
    with connect() as connection:
        table = read_table(connection, data.path, columns, data.format, key="data")
        rows = connection.sql(f"FROM {table.name} ORDER BY source_file, source_row").df()

    def locate(position: int) -> str:
        return table.locate(int(rows.source_file[position]), int(rows.source_row[position]))

    frame = rows.rename(columns={alias: column.name for alias, column in columns.items()})
    panel = build_panel(frame, data.series_columns, data.time, data.value, covariates, locate)
    return _weighted(panel, data.weight) if data.weight else panel


def panel_of(
    frame: pd.DataFrame,
    series: str | Sequence[str] | None = None,
    time: str | None = None,
    value: str | None = None,
    weight: str | None = None,
) -> Panel:
    """The series of a long DataFrame. A column need not be named where only one could be meant."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    listed = [series] if isinstance(series, str) else list(series or [])
    free = {
        str(name): column
        for name, column in frame.items()
        if name not in (*listed, time, value, weight)
    }
    time = time or _only("time", free, _holds_times)
    free.pop(time, None)
    value = value or _only("value", free, pd.api.types.is_numeric_dtype)
    free.pop(value, None)
    if series is None:
        listed = [name for name, column in free.items() if not pd.api.types.is_float_dtype(column)]
        if not frame.duplicated([name for name in frame if str(name) == time] or None).any():
            # Times that never repeat make one series, whatever else the rows hold.
            listed = [name for name in listed if free[name].nunique() == 1]
    if len(set(named := [*listed, time, value, weight])) < len(named):
        raise InputError("A column is named twice among `series`, `time`, `value` and `weight`.")
    keys: dict[str, Any] = {"series": listed, "time": time, "value": value, "weight": weight}
    return load_panel(SeriesData(path=frame, format=None, **keys))


def _only(role: str, columns: Mapping[str, pd.Series], suits: Callable[[pd.Series], bool]) -> str:
    found = [role] if role in columns else [name for name in columns if suits(columns[name])]
    if len(found) != 1:
        raise InputError(
            f"Say which column holds the {role}, as in fit(frame, {role}=...). It could be "
            f"{', '.join(map(repr, found or columns)) or 'none of them'}."
        )
    return found[0]


def _holds_times(column: pd.Series) -> bool:
    return bool(
        column.head(100).astype(str).str.match(r"[12]\d{3}-?(Q[1-4]|\d\d-)|[12]\d{3}-\d\d$").all()
    )


def _weighted(panel: Panel, column: str) -> Panel:
    """Each series' latest weight serves for all times, so that a change of mix moves no total."""
    covariates = dict(panel.covariates)
    given = covariates.pop(column)
    weights = fill_gaps(given)[:, -1]
    if (wrong := np.isnan(weights) | (given < 0).any(axis=1)).any() or not weights.any():
        raise InputError(
            f"data.weight: series '{panel.names[wrong.argmax()]}' has no value of '{column}' above "
            "zero, or a negative one. Each series needs a weight."
        )
    return replace(panel, covariates=covariates, weights=weights)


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
