"""The tables of a shock: effects by window, step by step, and quarter by quarter."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from mlpricing.data.series.panel import Array
from mlpricing.data.series.shock_series import Steps, Usage
from mlpricing.evaluation.shock.effects import (
    back_to_normal,
    measure_effect,
    pointwise_effects,
    simulation_error,
)
from mlpricing.models.series.counterfactual import Counterfactual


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


@dataclass(frozen=True, eq=False)
class ShockTables:
    """Each is written as a CSV file of its name."""

    effects: pd.DataFrame
    pointwise: pd.DataFrame
    quarters: pd.DataFrame
    recovery: pd.DataFrame
    checks: pd.DataFrame


def shock_tables(measurement: Measurement, band: float) -> ShockTables:
    usage = measurement.usage
    times, after = usage.panel.times, slice(usage.baseline, None)
    stretches = _quarters(usage)
    effects, pointwise, quarters, recovery, checks = [], [], [], [], []
    for row, name in enumerate(usage.names):
        observed, paths = usage.observed(row), measurement.paths(row)
        for window, steps in usage.windows.items():
            effect = measure_effect(observed, paths, steps)
            dates = {"first": times[steps[0]], "last": times[steps[-1]]}
            named = {"series": name, "window": window}
            effects.append(named | asdict(effect) | dates | {"status": effect.status(band)})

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
        pd.DataFrame(effects),
        pd.concat(pointwise, ignore_index=True),
        pd.DataFrame(quarters),
        pd.DataFrame(recovery),
        pd.DataFrame(checks),
    )


def _quarters(usage: Usage) -> list[Steps]:
    """The time after the baseline in quarters of a year. The last takes in any remainder."""
    size = max(round(usage.panel.timeline.period / 4), 1)
    steps = np.arange(usage.baseline, usage.panel.length)
    return np.split(steps, range(size, len(steps) - size + 1, size))
