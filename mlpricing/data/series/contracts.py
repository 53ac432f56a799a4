"""Contracts in force at each step of a panel, interpolated from counts at any times."""

import datetime
from collections.abc import Sequence

import numpy as np

from mlpricing.config.shock import SEPARATOR, ContractsTable
from mlpricing.data.periods import period_span
from mlpricing.data.reading.table import read_frame
from mlpricing.data.series.panel import Array, Panel
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.values.headers import Column

KEY = "data.contracts"


def contracts_from_column(panel: Panel, column: str) -> Array:
    """The panel's covariate `column`, with its gaps bridged."""
    days = _step_days(panel)
    rows = [
        _interpolate(panel, row, days[~np.isnan(counts)], counts[~np.isnan(counts)])
        for row, counts in enumerate(panel.covariates[column])
    ]
    return np.array(rows)


def contracts_from_table(panel: Panel, table: ContractsTable) -> Array:
    levels = {f"level_{i}": Column(name, "text") for i, name in enumerate(table.series)}
    columns = {"time": Column(table.time, "period"), "value": Column(table.value, "number")}
    frame = read_frame(table.path, columns | levels, table.format, key=KEY)
    frame = frame[frame["value"].notna()]
    if frame[["time", *levels]].isna().any(axis=None):
        raise InputError(f"{KEY}: a count of '{table.value}' has no time or no series. Fill it in.")
    keys = zip(*(frame[alias] for alias in levels), strict=True)
    frame = frame.assign(series=[SEPARATOR.join(key) for key in keys] if levels else "")
    if len(repeated := frame[frame.duplicated(["series", "time"])]):
        raise InputError(
            f"{KEY}: the time {repeated['time'].iloc[0]} has two counts. Remove one, or name the "
            f"columns that tell them apart in {KEY}.series."
        )
    frame = frame.assign(day=_middle_days(frame["time"].tolist())).sort_values("day")
    groups = {str(name): rows for name, rows in frame.groupby("series")}
    contracts = []
    for row, name in enumerate(panel.names):
        counts = groups.get(name if levels else "")
        if counts is None:
            raise InputError(
                f"{KEY}: there is no count for series '{name}'.{nearest(name, groups)}"
            )
        values = counts["value"].to_numpy(dtype=float)
        contracts.append(_interpolate(panel, row, counts["day"].to_numpy(), values))
    return np.array(contracts)


def _middle_days(times: Sequence[str]) -> Array:
    middles = []
    for time in times:
        if (days := period_span(time)) is None:
            raise InputError(f"{KEY}: the time '{time}' is not a date, month, quarter or year.")
        middles.append((days[0].toordinal() + days[1].toordinal() - 1) / 2)
    return np.array(middles)


def _step_days(panel: Panel) -> Array:
    if panel.timeline.unit == "days":
        return panel.timeline.first + panel.timeline.stride * np.arange(panel.length, dtype=float)
    return _middle_days(panel.times)


def _interpolate(panel: Panel, row: int, days: Array, counts: Array) -> Array:
    """Beyond the first and the last count, contracts stay level for one usual gap and no longer."""
    name, steps = panel.names[row], _step_days(panel)
    if len(days) < 2:
        raise InputError(f"{KEY}: series '{name}' needs counts at two times or more.")
    reach = 1.05 * np.median(np.diff(days))
    contracts = np.interp(steps, days, counts)
    beyond = panel.observed[row] & ((steps < days[0] - reach) | (steps > days[-1] + reach))
    if beyond.any():
        first, last = (datetime.date.fromordinal(int(day)) for day in days[[0, -1]])
        raise InputError(
            f"{KEY}: the counts run from {first} to {last}, but series '{name}' has a value at "
            f"{panel.times[beyond.argmax()]}. Add counts that cover the whole series."
        )
    if (empty := panel.observed[row] & (contracts <= 0)).any():
        raise InputError(
            f"{KEY}: series '{name}' has a value at {panel.times[empty.argmax()]}, but no "
            "contracts. Correct the count, or leave the value empty."
        )
    return np.asarray(np.where(contracts > 0, contracts, contracts.max()))
