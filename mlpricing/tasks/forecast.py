"""The forecast task: tune and fit at each origin, rank on the backtest, forecast from the end."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import pandas as pd
from sklearn.base import clone

from mlpricing.config.experiment import ModelSpec
from mlpricing.config.forecast import ForecastExperiment
from mlpricing.data.series.carried import known_after
from mlpricing.data.series.loading import load_panel
from mlpricing.data.series.summary import SeriesSummary, fingerprint, summarise_series
from mlpricing.errors import InputError
from mlpricing.evaluation.forecast import scores as forecast_scores
from mlpricing.evaluation.forecast.backtest import (
    FittedForecaster,
    Slot,
    backtest_origins,
    fit_windows,
)
from mlpricing.evaluation.forecast.tuning import chosen_params, open_space, tune_forecaster
from mlpricing.models.forecasters.base import Forecaster
from mlpricing.models.forecasters.saved import SavedForecaster
from mlpricing.models.space import SearchSpace
from mlpricing.models.trial import Trial
from mlpricing.progress import say, track, warn
from mlpricing.report.forecast import forecast_page
from mlpricing.report.output import write_csv
from mlpricing.scoring.storage import write_json
from mlpricing.tasks.base import ModelRecord, TaskResult, Workspace
from mlpricing.tasks.forecasters import build_forecasters, write_forecaster

_HEADLINE = ("mape", "mase", "rmse", "coverage")


@dataclass(frozen=True)
class ForecastInputs:
    """An experiment with its series read and its models built. Origins count the steps known."""

    experiment: ForecastExperiment
    estimators: Mapping[str, Forecaster]
    spaces: Mapping[str, SearchSpace]
    summary: SeriesSummary
    origins: list[int]
    fingerprint: str


@dataclass(frozen=True, kw_only=True)
class ForecastResult(TaskResult):
    """A fitted forecast experiment."""

    summary: SeriesSummary
    # The models as they are saved, best first, with all their forecasts and backtests.
    finals: list[SavedForecaster]
    forecasts: pd.DataFrame
    backtest: pd.DataFrame

    @property
    def forecast(self) -> pd.DataFrame:
        """The best model's forecast, which a pricing run reads."""
        return self.forecasts[self.forecasts.model == self.finals[0].label]


def read(experiment: ForecastExperiment, workspace: Workspace) -> ForecastInputs:
    """Read the series, and refuse all that can be refused before a fit."""
    estimators = build_forecasters(experiment)
    spaces = {spec.label: _space(estimators[spec.label], spec) for spec in experiment.models}
    summary = summarise_series(load_panel(experiment.data))
    for line in summary.lines():
        say(line)
    for warning in summary.warnings():
        warn(warning)
    origins = backtest_origins(summary.panel, experiment.horizon, experiment.backtest.origins)
    return ForecastInputs(
        experiment=experiment,
        estimators=estimators,
        spaces=spaces,
        summary=summary,
        origins=origins,
        fingerprint=fingerprint(summary.panel),
    )


def fit(inputs: ForecastInputs, workspace: Workspace) -> ForecastResult:
    """Tune and fit at each origin, rank on the backtest, and forecast from the end."""
    experiment = inputs.experiment
    panel = inputs.summary.panel
    trials = {
        (origin, spec.label): tried
        for spec in experiment.models
        for origin, tried in _tune(spec, inputs, workspace).items()
    }
    fitted = _fit_tuned(inputs, trials, workspace)
    backtest = pd.concat(
        forecast_scores.backtest_rows(each.model.predict(), panel, origin).assign(model=label)
        for (origin, label), each in fitted.items()
        if origin < panel.length
    ).reset_index(drop=True)
    scored = forecast_scores.errors(backtest)
    if scored.empty:
        raise InputError("backtest: no series has values both before and after an origin.")
    records = _records(inputs, scored, fitted, trials)
    finals = [SavedForecaster(r.label, fitted[panel.length, r.label].model) for r in records]
    forecasts = pd.concat([final.forecast() for final in finals], ignore_index=True)
    folds = f"{inputs.origins}+{experiment.horizon}"
    return ForecastResult(
        models=records,
        page=partial(forecast_page, experiment, inputs.summary, finals, forecasts, backtest),
        headline=_HEADLINE,
        tags={"data_fingerprint": inputs.fingerprint, "folds_fingerprint": folds},
        summary=inputs.summary,
        finals=finals,
        forecasts=forecasts,
        backtest=backtest,
    )


def write(result: ForecastResult, workspace: Workspace) -> ForecastResult:
    """Write the forecasts, the backtest and the models."""
    folder = workspace.folder
    backtest = result.backtest
    write_csv(result.forecasts, folder / "forecast.csv")
    in_order = pd.concat([backtest[backtest.model == final.label] for final in result.finals])
    write_csv(in_order[forecast_scores.BACKTEST_COLUMNS], folder / "backtest.csv")
    write_csv(result.summary.table(), folder / "series.csv")
    write_json(folder / "data_summary.json", result.summary.as_dict(), indent=1)
    for final in result.finals:
        write_forecaster(final.estimator, final.label, folder)
    return result


def _fit_tuned(
    inputs: ForecastInputs, trials: Mapping[Slot, list[Trial]], workspace: Workspace
) -> dict[Slot, FittedForecaster]:
    searched = {spec.label: spec.search for spec in inputs.experiment.models}
    tuned = {}
    for (origin, label), tried in trials.items():
        params = chosen_params(tried, searched[label]) if tried else {}
        tuned[origin, label] = clone(inputs.estimators[label]).set_params(**params)
    panel, horizon = inputs.summary.panel, inputs.experiment.horizon
    with track("Fitting at each origin", len(tuned)) as advance:
        return fit_windows(tuned, panel, horizon, workspace.executor, workspace.journal, advance)


def _records(
    inputs: ForecastInputs,
    scored: pd.DataFrame,
    fitted: Mapping[Slot, FittedForecaster],
    trials: Mapping[Slot, list[Trial]],
) -> list[ModelRecord]:
    """The models, best first."""
    board, end = forecast_scores.ranked(scored), inputs.summary.panel.length
    by_step = forecast_scores.scores(scored, ["model", "step"]).sort_index()
    names = {spec.label: spec.estimator for spec in inputs.experiment.models}
    records = []
    for label in board.index:
        slots = [slot for slot in fitted if slot[1] == label]
        curves = by_step.loc[label].reindex(range(1, scored.step.max() + 1))
        records.append(
            ModelRecord(
                label,
                names[label],
                fitted[end, label].model.get_params(deep=False),
                board.loc[label].to_dict(),
                sum(fitted[s].seconds + sum(each.seconds for each in trials[s]) for s in slots),
                trials[end, label],
                {f"{name}_by_horizon": curves[name].tolist() for name in _HEADLINE},
            )
        )
    return records


def _space(estimator: Forecaster, spec: ModelSpec) -> SearchSpace:
    try:
        return open_space(estimator, spec)
    except InputError as error:
        raise InputError(f"{spec.label}: {error}") from None


def _tune(spec: ModelSpec, inputs: ForecastInputs, workspace: Workspace) -> dict[int, list[Trial]]:
    """A search of its own for each window, since a later window's choice would leak."""
    experiment, panel = inputs.experiment, inputs.summary.panel
    estimator, origins = inputs.estimators[spec.label], [*inputs.origins, panel.length]
    if not (space := inputs.spaces[spec.label]).distributions:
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
                known_after(panel, origin)[0],
                experiment.horizon,
                tuning,
                experiment.seed,
                executor=workspace.executor,
                journal=workspace.journal,
                advance=advance,
            )
            for origin in origins
        }
