"""The experiment as it could have run at the end of a past period, and its fit there."""

import dataclasses
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.document import document_text
from mlpricing.config.loading import load_experiment, resolved
from mlpricing.config.premium import Forecasted, PremiumSection
from mlpricing.config.pricing import PricingExperiment, Split
from mlpricing.data.series.loading import read_panel
from mlpricing.data.training.prepare import known_at
from mlpricing.errors import InputError
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.search.studies import SearchLog
from mlpricing.models.trial import Trial
from mlpricing.premium.linked_forecasts import steps_in
from mlpricing.progress import silenced
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks import pricing
from mlpricing.tasks.base import Linked, Portfolios, Workspace


@dataclass(frozen=True)
class BacktestOrigin:
    """`experiment` knows the data up to the end of the period `name`, and prices `period`."""

    name: str
    period: str
    experiment: PricingExperiment


@dataclass(frozen=True, kw_only=True)
class LaterOrigins:
    """What the origins after the first are fitted with, in any process."""

    # The first origin's trials, by search.
    searches: Mapping[str, list[Trial]]
    # The run's measured shock, and its folder.
    links: Mapping[str, Linked[Any]]
    folder: Path
    memory: int | None


def origins_of(inputs: pricing.PricingInputs) -> list[BacktestOrigin]:
    """List the experiment's origins, the earliest first."""
    experiment = inputs.experiment
    asked = experiment.backtest
    if asked is None:
        return []
    periods = inputs.prepared.portfolio.periods
    if not periods:
        raise InputError("backtest: it prices later periods from earlier, so it needs data.period")
    if len(periods) < (needed := asked.origins + asked.ahead):
        raise InputError(
            f"backtest: origins {asked.origins} and ahead {asked.ahead} need {needed} periods, "
            f"and the data has {len(periods)} ({' to '.join(sorted({periods[0], periods[-1]}))}). "
            "Lower them, or add earlier periods."
        )
    tested = inputs.prepared.test.distinct("period")
    origins = []
    for place in range(len(periods) - asked.origins, len(periods)):
        known = periods[: place - asked.ahead + 1]
        then = _as_of(experiment, known[-1], periods[place], bool(tested & set(known)))
        origins.append(BacktestOrigin(known[-1], periods[place], then))
    return origins


def check_origin(origin: BacktestOrigin, memory: int | None) -> None:
    """Refuse an origin at which a run would be refused."""
    from mlpricing.tasks import forecast

    with _standing_at(origin) as experiment, closing(Portfolios(memory)) as portfolios:
        workspace = Workspace(Path(), memory=memory, portfolios=portfolios)
        pricing.read(experiment, workspace)
        for path in experiment.premium.links if experiment.premium else ():
            forecast.read(load_experiment(path), workspace)


def fit_origin(
    origin: BacktestOrigin, workspace: Workspace, threads: int | None = None
) -> dict[str, PricingModel]:
    """Give by label the models that a run at the origin would have saved.

    A measured shock serves as it is: a period's effect rests on that period and the baseline.
    """
    with (
        _standing_at(origin) as experiment,
        closing(Portfolios(workspace.memory, threads)) as portfolios,
    ):
        links = dict(workspace.links)
        for path in experiment.premium.links if experiment.premium else ():
            links[path] = _forecast(path, Workspace(workspace.folder, workspace.executor))
        workspace = dataclasses.replace(workspace, links=links, portfolios=portfolios)
        inputs = pricing.read(experiment, workspace)
        _forget_other_rows(workspace.journal, inputs.fingerprint)
        fitted = pricing.fit(inputs, workspace)
    return {result.label: result.model for result in fitted.results}


def fit_later_origin(
    later: LaterOrigins, origin: BacktestOrigin, workspace: Workspace | None = None
) -> dict[str, PricingModel]:
    """Fit with the settings that the first origin chose. A worker has no `workspace`."""
    own = Workspace(later.folder, memory=later.memory, links=later.links)
    for name, trials in later.searches.items():
        SearchLog(own.journal, name).add(trials)
    tuning = origin.experiment.tuning
    if tuning.timeout:
        # A search that ran out of time must not go on.
        tuning = tuning.model_copy(update={"timeout": 1e-9})
        experiment = origin.experiment.model_copy(update={"tuning": tuning})
        origin = dataclasses.replace(origin, experiment=experiment)
    if workspace is None:
        return fit_origin(origin, own, threads=1)
    return fit_origin(origin, dataclasses.replace(own, executor=workspace.executor))


def _forget_other_rows(journal: Journal, fingerprint: str) -> None:
    """Empty the origin's journal if its rows changed, as they may while today's rows do not."""
    if journal.recall("rows") not in (None, fingerprint):
        for key in journal.names():
            journal.forget(key)
    journal.keep("rows", fingerprint)


def _as_of(
    experiment: PricingExperiment, origin: str, period: str, has_test_rows: bool
) -> PricingExperiment:
    """Cut the experiment off at `origin`, aim it at `period`, and drop what moves no price."""
    then = known_at(experiment, origin)
    changes: dict[str, Any] = {
        "data": then.data.model_copy(update={"segments": ()}),
        "cv": then.cv.model_copy(update={"repeats": 1}),
        "backtest": None,
    }
    if then.split.column and not has_test_rows:
        changes["split"] = Split(fraction=0)
    if then.premium:
        aimed = {"target_period": period, "current": None}
        changes["premium"] = then.premium.model_copy(update=aimed)
    return then.model_copy(update=changes)


@contextmanager
def _standing_at(origin: BacktestOrigin) -> Iterator[PricingExperiment]:
    """Yield the origin's experiment, whose linked forecasts know as little as it does."""
    experiment = origin.experiment
    with tempfile.TemporaryDirectory(prefix="mlpricing-") as scratch, silenced():
        cut = {}
        try:
            if experiment.premium:
                for place, path in enumerate(dict.fromkeys(experiment.premium.links)):
                    cut[path] = _cut_forecast(path, origin, Path(scratch, str(place)))
                premium = _relinked(experiment.premium, cut)
                experiment = experiment.model_copy(update={"premium": premium})
            yield experiment
        except InputError as error:
            text = str(error)
            for path, copy in cut.items():
                text = text.replace(copy, path)
            raise type(error)(f"backtest: at the end of {origin.name}: {text}") from None


def _cut_forecast(path: str, origin: BacktestOrigin, stem: Path) -> str:
    """Write a copy of a forecast experiment whose series end with the origin. Give its path."""
    linked = load_experiment(path)
    data = linked.data
    weight = [data.weight] if data.weight else []
    panel = read_panel(data.model_copy(update={"weight": None}), weight)
    year_starts = origin.experiment.data.year_starts
    # Far enough for either period, wherever the series end.
    reach = linked.horizon
    end = min(steps_in([origin.name], panel, reach, path, year_starts)[-1] + 1, panel.length)
    last = steps_in([origin.period], panel, reach, path, year_starts)[-1]
    panel = panel.window(end)[0]
    table = pd.DataFrame({name: np.repeat(own, end) for name, own in panel.levels.items()})
    table[data.time] = np.tile(panel.times, len(panel.names))
    for name, values in {data.value: panel.values, **panel.covariates}.items():
        table[name] = values.ravel()
    table.to_parquet(stem.with_suffix(".parquet"))

    document = resolved(linked)
    document["data"] |= {"path": str(stem.with_suffix(".parquet")), "format": None}
    document["horizon"] = max(linked.horizon, int(last + 1 - end))
    document["tuning"] |= {"storage": None, "study": None}
    stem.with_suffix(".yaml").write_text(document_text(document), encoding="utf-8")
    return str(stem.with_suffix(".yaml"))


def _relinked(premium: PremiumSection, paths: Mapping[str, str]) -> PremiumSection:
    def relinked(value: Any) -> Any:
        if isinstance(value, Forecasted):
            return value.model_copy(update={"forecast": paths[value.forecast]})
        if isinstance(value, dict):
            return {name: relinked(each) for name, each in value.items()}
        return value

    return premium.model_copy(update=relinked(dict(premium))) if paths else premium


def _forecast(path: str, workspace: Workspace) -> Linked[Any]:
    from mlpricing.tasks import forecast

    settings = load_experiment(path)
    result = forecast.fit(forecast.read(settings, workspace), workspace)
    return Linked(settings, result, workspace.folder)
