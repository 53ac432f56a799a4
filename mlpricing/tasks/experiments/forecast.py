"""The forecast task: tune and fit at each origin, rank on the backtest, forecast from the end."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from sklearn.base import clone

from mlpricing.config.experiment import ModelSpec
from mlpricing.config.forecast import ForecastExperiment
from mlpricing.data.series.loading import load_panel
from mlpricing.data.series.panel import Panel
from mlpricing.data.series.summary import SeriesSummary, fingerprint, summarise_series
from mlpricing.errors import InputError
from mlpricing.evaluation.forecast import scores as forecast_scores
from mlpricing.evaluation.forecast.backtest import Slot, backtest_origins, fit_windows
from mlpricing.evaluation.forecast.tuning import chosen_params, open_space, tune_forecaster
from mlpricing.models.registry import build_estimator
from mlpricing.models.series.base import Forecaster
from mlpricing.models.series.saved import SavedForecaster
from mlpricing.models.trial import Trial
from mlpricing.progress import say, track, warn
from mlpricing.report.forecast import forecast_page
from mlpricing.scoring.storage import write_json
from mlpricing.tasks.running.output import write_csv
from mlpricing.tasks.running.workspace import Findings, ModelRecord, Workspace


@dataclass(frozen=True)
class Outlook:
    """What another task reads: the history, and the best model's rows of `forecast.csv`."""

    history: Panel
    forecast: pd.DataFrame


def check(experiment: ForecastExperiment) -> SeriesSummary:
    """Read the series and say what they hold, fitting nothing."""
    summary = summarise_series(load_panel(experiment.data))
    say(f"Read {summary.headline()}")
    for remark in summary.remarks():
        say(remark)
    for warning in summary.warnings():
        warn(warning)
    return summary


def run(experiment: ForecastExperiment, workspace: Workspace) -> Findings:
    estimators = {spec.label: _build(spec, experiment.seed) for spec in experiment.models}
    summary = check(experiment)
    panel, horizon = summary.panel, experiment.horizon
    origins = backtest_origins(panel, horizon, experiment.backtest.origins)
    workspace.confirm_data(fingerprint(panel))

    tuned: dict[Slot, Forecaster] = {}
    trials: dict[Slot, list[Trial]] = {}
    for spec in experiment.models:
        estimator = estimators[spec.label]
        searches = _tune(spec, estimator, panel, [*origins, panel.length], experiment, workspace)
        for origin, tried in searches.items():
            params = chosen_params(tried) if tried else {}
            tuned[origin, spec.label] = clone(estimator).set_params(**params)
            trials[origin, spec.label] = tried
    with track("Fitting at each origin", len(tuned)) as advance:
        fitted = fit_windows(tuned, panel, horizon, workspace.executor, workspace.journal, advance)

    backtest = pd.concat(
        forecast_scores.backtest_rows(fit.model.predict(), panel, origin).assign(model=label)
        for (origin, label), fit in fitted.items()
        if origin < panel.length
    ).reset_index(drop=True)
    scored = forecast_scores.errors(backtest)
    if scored.empty:
        raise InputError("backtest: no series has values both before and after an origin.")
    board = forecast_scores.ranked(scored)
    finals = [SavedForecaster(label, fitted[panel.length, label].model) for label in board.index]
    forecast = pd.concat([final.forecast() for final in finals], ignore_index=True)
    _write(workspace, summary, finals, forecast, backtest)

    by_step = forecast_scores.scores(scored, ["model", "step"]).sort_index()
    names = {spec.label: spec.estimator for spec in experiment.models}
    records = []
    for final in finals:
        slots = [slot for slot in fitted if slot[1] == final.label]
        curves = by_step.loc[final.label].reindex(range(1, scored.step.max() + 1))
        records.append(
            ModelRecord(
                final.label,
                names[final.label],
                final.estimator.get_params(deep=False),
                board.loc[final.label].to_dict(),
                sum(fitted[s].seconds + sum(each.seconds for each in trials[s]) for s in slots),
                trials[panel.length, final.label],
                {
                    f"{name}_by_horizon": curves[name].tolist()
                    for name in ("mape", "mase", "rmse", "coverage")
                },
            )
        )
    return Findings(
        records,
        forecast_page(experiment.name, summary, finals, forecast, backtest),
        headline=("mape", "mase", "rmse", "coverage"),
        tags={"data_fingerprint": fingerprint(panel), "folds_fingerprint": f"{origins}+{horizon}"},
        detail=Outlook(panel, forecast[forecast.model == finals[0].label]),
    )


def _build(spec: ModelSpec, seed: int) -> Forecaster:
    estimator = build_estimator(spec.estimator, spec.params, Forecaster, seed)
    # A misnamed member should stop the run before any data is read.
    estimator.parts()
    return estimator


def _tune(
    spec: ModelSpec,
    estimator: Forecaster,
    panel: Panel,
    origins: list[int],
    experiment: ForecastExperiment,
    workspace: Workspace,
) -> dict[int, list[Trial]]:
    """A search of its own for each window, since a later window's choice would leak."""
    space: dict[str, Any] = open_space(estimator, spec.params) if spec.tune else {}
    if not space:
        return {origin: [] for origin in origins}
    tuning = experiment.tuning
    if tuning.timeout:
        tuning = tuning.model_copy(update={"timeout": tuning.timeout / len(origins)})
    with track(f"Tuning {spec.label}", tuning.trials * len(origins)) as advance:
        return {
            origin: tune_forecaster(
                f"{spec.label}/{panel.timeline.label(origin - 1)}",
                estimator,
                space,
                panel.window(origin)[0],
                experiment.horizon,
                tuning,
                experiment.seed,
                executor=workspace.executor,
                journal=workspace.journal,
                advance=advance,
                study_prefix=workspace.study_prefix,
            )
            for origin in origins
        }


def _write(
    workspace: Workspace,
    summary: SeriesSummary,
    finals: list[SavedForecaster],
    forecast: pd.DataFrame,
    backtest: pd.DataFrame,
) -> None:
    folder = workspace.folder
    write_csv(forecast, folder / "forecast.csv")
    in_order = pd.concat([backtest[backtest.model == final.label] for final in finals])
    write_csv(in_order[forecast_scores.BACKTEST_COLUMNS], folder / "backtest.csv")
    write_csv(summary.table(), folder / "series.csv")
    write_json(folder / "data_summary.json", summary.as_dict(), indent=1)
    for final in finals:
        final.estimator.save(folder / "models" / final.label, final.label)
        for name, table in final.estimator.describe().items():
            write_csv(table, folder / "models" / final.label / f"{name}.csv")
