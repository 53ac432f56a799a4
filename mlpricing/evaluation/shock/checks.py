"""Whether a shock's measurement can be trusted: the held-out baseline, placebos, the sampler."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mlpricing.config.shock import CONTRACTS
from mlpricing.data.series.panel import TOTAL, Panel
from mlpricing.data.series.shock_series import Usage
from mlpricing.errors import InputError
from mlpricing.evaluation.forecast.scores import backtest_rows
from mlpricing.evaluation.shock.tables import ShockTables
from mlpricing.models.forecasters.base import Forecaster
from mlpricing.models.forecasters.counterfactual import Counterfactual

_WORST_MAPE_RATIO = 1.25
_LEAST_COVERAGE = 0.8
_FEWEST_PLACEBOS = 4
_MOST_MISSED = 0.15
_MOST_MISSED_IN_A_SERIES = 1 / 3
_FEWEST_MISSES = 3
_FEWEST_EFFECTIVE_POINTS = 2.0
_MOST_AT_EDGE = 0.5
_MOST_SIMULATION_ERROR = 0.05


def refuse_short_baseline(usage: Usage, model: Counterfactual) -> None:
    panel, needed = usage.panel, model.shortest_baseline(usage.panel.timeline)
    for row, name in enumerate(usage.names):
        known = np.flatnonzero(~np.isnan(usage.observed(row)[: usage.baseline]))
        span = usage.baseline - known[0] if len(known) else 0
        if span < needed or len(known) < 0.75 * needed:
            fix = "Add earlier data, leave the series out, or give bsts `seasons: none`"
            if name == TOTAL:
                fix = "It has a value only where every series has one: fill their gaps"
            raise InputError(
                f"baseline: it is too short for the seasons of series '{name}', with {len(known)} "
                f"{panel.timeline.frequency} values up to {panel.times[usage.baseline - 1]} where "
                f"{needed} are needed. {fix}."
            )


def holdout_length(usage: Usage, asked: int | None) -> int:
    shortest = usage.baseline - int(usage.panel.starts.max())
    if asked is None:
        return max(min(round(usage.panel.timeline.period / 2), shortest // 4), 1)
    if asked > shortest // 2:
        raise InputError(
            f"baseline.holdout: {asked} steps is more than half of the baseline's {shortest}."
        )
    return asked


def hold_out(model: Forecaster, baseline: Panel, length: int) -> pd.DataFrame:
    """Forecast the last `length` steps of the baseline from those before, beside what happened."""
    origin = baseline.length - length
    if isinstance(model, Counterfactual):
        model.fit(baseline.until(origin), length)
        informed: Counterfactual = model
        return backtest_rows(informed.predict(length, baseline.covariates), baseline, origin)
    # Other forecasters know nothing of contracts. For a fair comparison they forecast the rate.
    contracts = baseline.covariates.get(CONTRACTS, np.ones_like(baseline.values))
    rates = replace(baseline, values=baseline.values / contracts, covariates={})
    forecast = model.fit(rates.until(origin), length).predict()
    series = forecast.forecast[:-1] * contracts[:, origin:]
    of_rates = forecast.forecast[-1]
    total = np.divide(series.sum(axis=0), of_rates, out=np.ones(length), where=of_rates > 0)
    scale = np.vstack([contracts[:, origin:], total])
    scaled = {name: getattr(forecast, name) * scale for name in ("forecast", "lower", "upper")}
    return backtest_rows(replace(forecast, **scaled), baseline, origin)


def placebo_rate(checks: pd.DataFrame, column: str = "missed") -> float:
    """The share of all series' placebo windows whose interval excluded zero."""
    own = checks[checks["series"] != TOTAL]
    windows = own["placebo_windows"].sum()
    return float(own[column].sum() / windows) if windows else np.nan


def doubts(usage: Usage, tables: ShockTables, board: pd.DataFrame, label: str) -> list[str]:
    """A sentence for each check that is poor. `board` has the held-out scores by model."""
    return [
        *_holdout_doubts(board, label),
        *_placebo_doubts(tables.checks),
        *_sampler_doubts(tables.checks),
        *_gap_doubts(usage, tables.effects),
    ]


def _holdout_doubts(board: pd.DataFrame, label: str) -> list[str]:
    found, mape, coverage = [], board["mape"], board["coverage"][label]
    if mape[label] > _WORST_MAPE_RATIO * mape.iloc[0] + 1e-6:
        found.append(
            f"On the held-out end of the baseline, {label} has a MAPE of {mape[label]:.2f} against "
            f"{mape.iloc[0]:.2f} for {board.index[0]}. Its counterfactual may be poor: try "
            "`holidays`, `controls` or `data.contracts`."
        )
    if coverage < _LEAST_COVERAGE:
        found.append(
            f"The 95% intervals of {label} cover only {coverage:.0%} of the held-out end of the "
            "baseline. If the shock had already begun, make `baseline.until` earlier."
        )
    return found


def _placebo_doubts(checks: pd.DataFrame) -> list[str]:
    found, windows, missed = [], checks["placebo_windows"], checks["missed"]
    if names := _named(checks, windows < _FEWEST_PLACEBOS):
        found.append(
            f"The baseline of {names} holds fewer than {_FEWEST_PLACEBOS} placebo windows, each of "
            "which needs a year before it. The intervals rest mostly on the model's own word, and "
            "may be too narrow. Two years of baseline would test them."
        )
    many = missed[checks["series"] != TOTAL].sum() >= _FEWEST_MISSES
    often = (missed >= _FEWEST_MISSES) & (missed > _MOST_MISSED_IN_A_SERIES * windows)
    if many and placebo_rate(checks) > _MOST_MISSED:
        found.append(
            f"{placebo_rate(checks):.0%} of the placebo windows in the baseline show an effect, "
            "where 5% should. Do not trust small effects."
        )
    elif names := _named(checks, often):
        found.append(
            f"Over a third of the placebo windows of {names} show an effect, where 5% should. Do "
            "not trust small effects there."
        )
    return found


def _sampler_doubts(checks: pd.DataFrame) -> list[str]:
    faults = {
        "rests on a single point of its grid, so the parameters' uncertainty is understated": (
            checks["effective_points"] < _FEWEST_EFFECTIVE_POINTS
        ),
        "finds almost no noise about the level, as in a cumulative or smoothed series": (
            checks["edge_probability"] > _MOST_AT_EDGE
        ),
        "has too few draws for steady intervals: raise `draws`": (
            checks["simulation_error"] > _MOST_SIMULATION_ERROR
        ),
    }
    named = {fault: _named(checks, rows) for fault, rows in faults.items()}
    return [f"For {names}, the sampler {fault}." for fault, names in named.items() if names]


def _gap_doubts(usage: Usage, effects: pd.DataFrame) -> list[str]:
    found = []
    for window, steps in usage.windows.items():
        own = effects[effects["window"] == window]
        if names := _named(own, own["effect"].isna()):
            found.append(
                f"Window '{window}' has no effect for {names}: there is no value in it, or no "
                "usage in the baseline."
            )
        if names := _named(own, own["effect"].notna() & (own["steps"] < len(steps))):
            found.append(
                f"Window '{window}' has gaps in {names}. Its effect covers only the times that "
                "have a value."
            )
    return found


def _named(table: pd.DataFrame, rows: pd.Series, most: int = 4) -> str:
    names: Sequence[str] = [f"'{name}'" for name in table.loc[rows, "series"]]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return f"series {', '.join(names[:most])}{more}" if names else ""
