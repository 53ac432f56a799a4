"""The shock task: fit the baseline, check the fit, and measure each window against it."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial

import pandas as pd
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from mlpricing.config.shock import ShockExperiment
from mlpricing.data.series.panel import TOTAL
from mlpricing.data.series.shock_series import Usage, load_usage
from mlpricing.errors import InputError
from mlpricing.evaluation.forecast import scores as forecast_scores
from mlpricing.evaluation.shock import checks as shock_checks
from mlpricing.evaluation.shock.tables import Measurement, ShockTables, shock_tables
from mlpricing.models.forecasters.base import Forecaster
from mlpricing.models.forecasters.counterfactual import Counterfactual
from mlpricing.progress import say, track, warn
from mlpricing.report.output import write_csv
from mlpricing.report.shock.page import effect_sentence, recovery_sentence, shock_page
from mlpricing.tasks.base import ModelRecord, TaskResult, Workspace
from mlpricing.tasks.forecasters import build_forecasters, write_forecaster


@dataclass(frozen=True)
class ShockInputs:
    """An experiment with its series read. The model `label` measures the effects."""

    experiment: ShockExperiment
    models: Mapping[str, Forecaster]
    label: str
    usage: Usage
    # The steps at the end of the baseline on which the models are scored.
    held: int

    @property
    def fingerprint(self) -> str:
        return self.usage.fingerprint


@dataclass(frozen=True, kw_only=True)
class ShockResult(TaskResult):
    """A measured shock. A pricing run reads the measurement, and the doubts about it."""

    measurement: Measurement
    doubts: Sequence[str]
    tables: ShockTables
    holdout: pd.DataFrame
    # The model that measured, and its label.
    label: str
    model: Forecaster


def read(experiment: ShockExperiment, workspace: Workspace) -> ShockInputs:
    """Read the series, and refuse all that can be refused before a fit."""
    models = _build(experiment)
    label, main = _measuring(models)
    usage = load_usage(experiment, workspace.memory)
    shock_checks.refuse_short_baseline(usage, main)
    held = shock_checks.holdout_length(usage, experiment.baseline.holdout)
    panel, times = usage.panel, usage.panel.times
    say(
        f"Read {len(panel.names):,} {panel.timeline.frequency} series, {times[0]} to {times[-1]}. "
        f"The baseline has {usage.baseline:,} steps, to {times[usage.baseline - 1]}."
    )
    return ShockInputs(experiment, models, label, usage, held)


def fit(inputs: ShockInputs, workspace: Workspace) -> ShockResult:
    """Score every model on the end of the baseline, and measure the windows with one."""
    experiment, usage, label, held = inputs.experiment, inputs.usage, inputs.label, inputs.held
    models = {name: clone(model) for name, model in inputs.models.items()}
    panel, baseline = usage.panel, usage.panel.until(usage.baseline)
    seconds, parts = {}, []
    # The matrices are small, and threads would only wait for each other.
    with threadpool_limits(1), track("Fitting and checking", len(models) + 1) as advance:
        for name, model in models.items():
            start = time.perf_counter()
            parts.append(shock_checks.hold_out(clone(model), baseline, held).assign(model=name))
            if name == label:
                model.fit(baseline, panel.length - usage.baseline)
                advance()
            seconds[name] = time.perf_counter() - start
            advance()
        measurement = Measurement(usage, models[label])
        tables = shock_tables(measurement, experiment.normal_band)
    holdout = pd.concat(parts, ignore_index=True)
    if (scored := forecast_scores.errors(holdout)).empty:
        raise InputError(f"baseline: its last {held} steps hold no value. End it earlier.")
    board = forecast_scores.ranked(scored)[["rmse", "mape", "coverage"]]

    doubts = shock_checks.doubts(usage, tables, board, label)
    for _, effect in tables.effects[tables.effects["series"] == TOTAL].iterrows():
        say(effect_sentence(effect))
    say(recovery_sentence(tables.recovery.iloc[-1], experiment.normal_band))
    for doubt in doubts:
        warn(doubt)

    estimators = {spec.label: spec.estimator for spec in experiment.models}
    records = [
        ModelRecord(
            name,
            estimators[name],
            models[name].get_params(deep=False),
            board.loc[name].to_dict(),
            seconds[name],
        )
        for name in board.index
    ]
    return ShockResult(
        models=records,
        page=partial(shock_page, experiment, usage, tables, board, held, doubts),
        headline=("mape", "rmse", "coverage"),
        tags={"data_fingerprint": usage.fingerprint, "folds_fingerprint": f"holdout {held}"},
        metrics=_metrics(usage, tables),
        measurement=measurement,
        doubts=doubts,
        tables=tables,
        holdout=holdout,
        label=label,
        model=models[label],
    )


def write(result: ShockResult, workspace: Workspace) -> ShockResult:
    """Write the tables, and the model that measured."""
    folder = workspace.folder
    for field in fields(result.tables):
        write_csv(getattr(result.tables, field.name), folder / f"{field.name}.csv")
    write_csv(result.holdout[forecast_scores.BACKTEST_COLUMNS], folder / "holdout.csv")
    write_forecaster(result.model, result.label, folder)
    return result


def _build(experiment: ShockExperiment) -> dict[str, Forecaster]:
    models = build_forecasters(experiment)
    for spec in experiment.models:
        if spec.search:
            raise InputError(f"{spec.label}: a shock's models are not tuned. Remove `search`.")
        params = models[spec.label].get_params(deep=False)
        if experiment.holidays and "holidays" in params and "holidays" not in spec.params:
            models[spec.label].set_params(holidays=dict(experiment.holidays))
    return models


def _measuring(models: dict[str, Forecaster]) -> tuple[str, Counterfactual]:
    for label, model in models.items():
        if isinstance(model, Counterfactual):
            return label, model
    raise InputError("models: none of them gives counterfactual paths. Add `bsts`.")


def _metrics(usage: Usage, tables: ShockTables) -> dict[str, float]:
    """The total's effects. MLflow allows few characters in a name, so others give their number."""
    metrics = {"placebo_rate": shock_checks.placebo_rate(tables.checks)}
    total = tables.effects[tables.effects["series"] == TOTAL].set_index("window")
    for number, window in enumerate(usage.windows, 1):
        plain = window.isascii() and window.replace("_", "").isalnum() and len(window) < 100
        for figure in ("effect", "lower", "upper"):
            name = f"{figure}_{window}" if plain else f"{figure}_window-{number}"
            metrics[name] = float(total[figure][window])
    return metrics
