"""The tables of a shock: effects by window, step by step, and quarter by quarter."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import reduce

import numpy as np
import pandas as pd

from mlpricing.config.shock import SEPARATOR
from mlpricing.data.series.panel import TOTAL, Array
from mlpricing.data.series.shock_series import Steps, Usage, step_dates
from mlpricing.errors import InputError
from mlpricing.evaluation.shock.effects import (
    back_to_normal,
    excess,
    measure_effect,
    pointwise_effects,
    simulation_error,
)
from mlpricing.models.forecasters.counterfactual import Counterfactual


@dataclass(frozen=True, eq=False)
class Measurement:
    """A model fitted on the baseline of `usage`."""

    usage: Usage
    model: Counterfactual

    def paths(self, row: int) -> Array:
        """Counterfactual paths over the whole timeline. In the baseline they are what happened."""
        usage = self.usage
        later = self.model.paths(row, usage.panel.length - usage.baseline, usage.panel.covariates)
        earlier = np.broadcast_to(
            usage.observed(row)[: usage.baseline, None], (usage.baseline, len(later))
        )
        return np.vstack([earlier, later.T]).T

    def groups(self, factors: Sequence[str]) -> dict[str, list[int]]:
        """The series of each level of `factors`, by its name. Without factors, the total.

        A factor means the series column of its name. Where names differ and the numbers agree,
        the columns count in order.
        """
        panel = self.usage.panel
        if not factors:
            return {TOTAL: [len(panel.names)]}
        columns = {name.casefold(): levels for name, levels in panel.levels.items()}
        shared = [columns[name.casefold()] for name in factors if name.casefold() in columns]
        if len(shared) == len(factors):
            names = [SEPARATOR.join(levels) for levels in zip(*shared, strict=True)]
        elif columns and len(factors) in (1, len(columns)):
            names = list(panel.names)
        else:
            has = f"series by {', '.join(panel.levels)}" if columns else "a single series"
            raise InputError(
                f"shock.by: the shock experiment has {has}. "
                f"Give it `data.series: [{', '.join(factors)}]`."
            )
        return {
            name: [at for at, own in enumerate(names) if own == name] for name in sorted({*names})
        }

    def of(self, rows: Sequence[int]) -> tuple[Array, Array]:
        """The observed sum of some series, and the sum of their paths.

        The series share their random numbers, so the sum's interval is that of series that err
        together, and too wide for those that do not.
        """
        observed = np.sum([self.usage.observed(row) for row in rows], axis=0)
        return observed, reduce(np.add, map(self.paths, rows))


@dataclass(frozen=True, eq=False)
class ShockTables:
    """Each is written as a CSV file of its name."""

    effects: pd.DataFrame
    pointwise: pd.DataFrame
    years: pd.DataFrame
    quarters: pd.DataFrame
    recovery: pd.DataFrame
    checks: pd.DataFrame


def shock_tables(measurement: Measurement, band: float) -> ShockTables:
    usage = measurement.usage
    times, after = usage.panel.times, slice(usage.baseline, None)
    stretches = _quarters(usage)
    calendar = _years(usage)
    effects, years, pointwise, quarters, recovery, checks = [], [], [], [], [], []
    for row, name in enumerate(usage.names):
        observed, paths = usage.observed(row), measurement.paths(row)
        for window, steps in usage.windows.items():
            effect = measure_effect(observed, paths, steps)
            dates = {"first": times[steps[0]], "last": times[steps[-1]]}
            named = {"series": name, "window": window}
            status = {"status": effect.status(band)}
            effects.append(named | asdict(effect) | dates | status | excess(observed, paths, steps))

        for year, steps in calendar.items():
            effect = measure_effect(observed, paths, steps)
            years.append(
                {"series": name, "year": year, "first": times[steps[0]], "last": times[steps[-1]]}
                | {"observed": effect.observed, "expected": effect.counterfactual}
                | {"rate_ratio": 1 + effect.effect, "lower": 1 + effect.lower}
                | {"upper": 1 + effect.upper, "p_value": effect.p_value}
                | excess(observed, paths, steps)
            )

        by_step = pointwise_effects(observed[after], paths[:, after])
        pointwise.append(pd.DataFrame({"series": name, "time": times[after], **by_step}))

        statuses = []
        for steps in stretches:
            effect = measure_effect(observed, paths, steps)
            statuses.append(effect.status(band))
            dated = {"series": name, "first": times[steps[0]], "last": times[steps[-1]]}
            quarters.append(dated | asdict(effect) | {"status": statuses[-1]})
        normal = back_to_normal(statuses)
        recovery.append(
            {
                "series": name,
                "departed": any(status in ("above", "below") for status in statuses),
                "normal_from": None if normal is None else times[stretches[normal][0]],
                "latest_status": statuses[-1],
            }
        )

        error = max(simulation_error(observed, paths, steps) for steps in usage.windows.values())
        diagnosis = asdict(measurement.model.diagnosis(row))
        checks.append({"series": name, **diagnosis, "simulation_error": error})
    return ShockTables(
        _with_costs(pd.DataFrame(effects), usage, "counterfactual"),
        pd.concat(pointwise, ignore_index=True),
        _with_costs(pd.DataFrame(years), usage, "expected"),
        pd.DataFrame(quarters),
        pd.DataFrame(recovery),
        pd.DataFrame(checks),
    )


def _years(usage: Usage) -> dict[int, Steps]:
    """The calendar years that reach beyond the baseline, each with all its steps."""
    years = step_dates(usage.panel).astype("datetime64[Y]").astype(int) + 1970
    return {int(year): np.flatnonzero(years == year) for year in np.unique(years[usage.baseline :])}


def _with_costs(table: pd.DataFrame, usage: Usage, expected: str) -> pd.DataFrame:
    """The excess in money. `table` has the same stretches of time for each series, in order."""
    if usage.unit_costs is None:
        return table

    def by_series(column: str) -> Array:
        return table[column].to_numpy(float).reshape(len(usage.names), -1)

    costs, middle = usage.unit_costs[:, None], by_series("excess")
    mix = np.nan_to_num(by_series(expected)[:-1]) + 1e-300
    mean = (costs * mix).sum(axis=0) / mix.sum(axis=0)
    # The total's excess is at the mean cost, and more where it fell on the dear series.
    shift = ((costs - mean) * middle[:-1]).sum(axis=0)
    money = {}
    for end in ("", "_lower", "_upper"):
        units = by_series(f"excess{end}")
        money[f"excess_cost{end}"] = np.vstack(
            [costs * units[:-1], mean * units[-1] + shift]
        ).ravel()
    return table.assign(**money)


def _quarters(usage: Usage) -> list[Steps]:
    """The time after the baseline in quarters of a year. The last takes in any remainder."""
    size = max(round(usage.panel.timeline.period / 4), 1)
    steps = np.arange(usage.baseline, usage.panel.length)
    return np.split(steps, range(size, len(steps) - size + 1, size))
