"""The series of a shock experiment, with its baseline and windows placed on their timeline."""

import datetime
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mlpricing.config.shock import CONTRACTS, ShockExperiment
from mlpricing.data import periods
from mlpricing.data.series.contracts import contracts_from_column, contracts_from_table
from mlpricing.data.series.daily import by_week
from mlpricing.data.series.loading import read_panel
from mlpricing.data.series.panel import TOTAL, Array, Panel, fill_gaps, without_dropouts
from mlpricing.data.series.timeline import Timeline
from mlpricing.data.series.weekly_claims import count_claims
from mlpricing.errors import InputError, nearest
from mlpricing.progress import warn

Steps = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Usage:
    """`panel` runs to the end of the data, and its first `baseline` steps precede the shock."""

    panel: Panel
    baseline: int
    windows: Mapping[str, Steps]
    # The cost of one unit of each series, where it is known.
    unit_costs: Array | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.panel.names, TOTAL)

    def observed(self, row: int) -> Array:
        """One series, or after the last one their total, which has the gaps of all."""
        values = self.panel.values
        return np.asarray(values[row] if row < len(values) else values.sum(axis=0))

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.names, self.panel.timeline, self.baseline)).encode())
        for rows in (self.panel.values, *self.panel.covariates.values()):
            digest.update(np.nan_to_num(rows, nan=-1.0).tobytes())
        return digest.hexdigest()[:16]


def step_date(timeline: Timeline, step: int) -> datetime.date:
    if (date := timeline.date(int(step))) is None:
        raise InputError("data.time: a shock needs dates, months, quarters or years, not numbers.")
    return date


def step_dates(panel: Panel) -> NDArray[np.datetime64]:
    dates = [step_date(panel.timeline, step) for step in range(panel.length)]
    return np.array(dates, dtype="datetime64[D]")


def steps_within(panel: Panel, first: datetime.date, last: datetime.date) -> Steps:
    """The steps whose date lies between two days, inclusive."""
    return periods.steps_within(step_dates(panel), (first, last + datetime.timedelta(1)))


def load_usage(experiment: ShockExperiment, memory: int | None = None) -> Usage:
    data, until = experiment.data, experiment.baseline.until
    if data.claims_file:
        panel, mean_claims = count_claims(data, data.claims_file, until, memory)
    else:
        mean_claims = None
        panel = read_panel(data.table, [data.contracts] if isinstance(data.contracts, str) else [])
    step_date(panel.timeline, 0)
    if (negative := panel.values < 0).any():
        row, step = np.argwhere(negative)[0]
        raise InputError(
            f"Series '{panel.names[row]}' is negative at {panel.times[step]}. Usage cannot be: "
            "correct the value or leave it empty."
        )
    if isinstance(data.contracts, str):
        panel = replace(panel, covariates={CONTRACTS: contracts_from_column(panel, data.contracts)})
    elif data.contracts:
        panel = replace(panel, covariates={CONTRACTS: contracts_from_table(panel, data.contracts)})
    if panel.timeline.frequency == "daily":
        panel = by_week(panel, until)
    baseline = _baseline_length(panel, until)
    panel = _with_controls(_without_dropouts(panel, baseline), experiment.controls)
    windows = {name: _window(panel, name, *days) for name, days in experiment.windows.items()}
    return Usage(panel, baseline, windows, _unit_costs(panel, experiment.unit_cost or mean_claims))


def _unit_costs(panel: Panel, given: float | Mapping[str, float] | None) -> Array | None:
    if not isinstance(given, Mapping):
        return None if given is None else np.full(len(panel.names), given)
    for name in panel.names:
        if name not in given:
            raise InputError(f"unit_cost: there is none for series '{name}'.{nearest(name, given)}")
    return np.array([given[name] for name in panel.names])


def _baseline_length(panel: Panel, until: datetime.date) -> int:
    timeline = panel.timeline
    length = len(steps_within(panel, datetime.date.min, until))
    if length and timeline.unit == "months" and timeline.day == 1:
        # A month that the baseline's last day cuts in two is partly in the shock.
        start, following = step_date(timeline, length - 1), step_date(timeline, length)
        length -= start < until < following - datetime.timedelta(1)
    if not length:
        raise InputError(
            f"baseline.until: {until} leaves no baseline, as the data starts at {panel.times[0]}."
        )
    return length


def _window(panel: Panel, name: str, first: datetime.date, last: datetime.date) -> Steps:
    if last >= step_date(panel.timeline, panel.length) or first > step_dates(panel)[-1].item():
        raise InputError(
            f"windows.{name}: {first} to {last} reaches outside the data, which runs from "
            f"{panel.times[0]} to {panel.times[-1]}."
        )
    steps = steps_within(panel, first, last)
    if not len(steps):
        raise InputError(
            f"windows.{name}: no {panel.timeline.frequency} value is dated from {first} to {last}. "
            "Widen the window."
        )
    return steps


def _without_dropouts(panel: Panel, baseline: int) -> Panel:
    """Zeros that can only be missing reports become gaps, but only before the shock."""
    values = panel.values.copy()
    values[:, :baseline] = without_dropouts(values[:, :baseline])
    if (dropped := np.isnan(values) & panel.observed).any():
        row, step = np.argwhere(dropped)[0]
        warn(
            f"{dropped.sum():,} zeros of the baseline lie far below their neighbours and are taken "
            f"for missing reports. The first is in series '{panel.names[row]}' at "
            f"{panel.times[step]}."
        )
    return replace(panel, values=values)


def _with_controls(panel: Panel, controls: list[str]) -> Panel:
    """Move the control series from the values to the covariates."""
    measured = np.array([name not in controls for name in panel.names])
    covariates = dict(panel.covariates)
    needed = panel.observed[measured].any(axis=0)
    for name in controls:
        if name not in panel.names:
            raise InputError(f"controls: there is no series '{name}'.{nearest(name, panel.names)}")
        row = panel.names.index(name)
        if needed[: panel.starts[row]].any() or needed[panel.ends[row] :].any():
            raise InputError(
                f"controls: series '{name}' runs only from {panel.times[panel.starts[row]]} to "
                f"{panel.times[panel.ends[row] - 1]}. A control must span the other series."
            )
        if gaps := int((needed & ~panel.observed[row]).sum()):
            warn(f"controls: series '{name}' has {gaps:,} gaps, which are bridged by a line.")
        values = fill_gaps(panel.values[[row]])
        if CONTRACTS in panel.covariates:
            values = values / panel.covariates[CONTRACTS][row]
        covariates[f"control {name}"] = np.broadcast_to(values, panel.values.shape)
    if not measured.any():
        raise InputError("controls: every series is a control, so none is left to measure.")
    return replace(panel, covariates=covariates).select(measured)
