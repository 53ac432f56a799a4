"""Tune a forecaster on rolling origins inside one training window."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from mlpricing.config.experiment import ModelSpec
from mlpricing.config.tuning import Tuning
from mlpricing.data.series.panel import Panel, without_dropouts
from mlpricing.evaluation.search.batches import search
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.search.spaces import checked_space
from mlpricing.evaluation.workers.executor import Executor
from mlpricing.models.forecasters.base import Forecaster
from mlpricing.models.forecasters.replay import PERIODS
from mlpricing.models.space import SearchSpace
from mlpricing.models.trial import Trial

# A trial's cost must not grow with the panel.
_MOST_SERIES = 200
_EVERY = 4


def open_space(estimator: Forecaster, spec: ModelSpec) -> SearchSpace:
    """Give what the user left to tuning. The first trial is the defaults, if `search` allows."""
    if not spec.tune:
        return SearchSpace({})
    own = SearchSpace(estimator.search_space(), [estimator.get_params(deep=False)])
    return checked_space(own, spec, estimator)


def tune_forecaster(
    name: str,
    estimator: Forecaster,
    space: SearchSpace,
    window: Panel,
    horizon: int,
    tuning: Tuning,
    seed: int,
    *,
    executor: Executor,
    journal: Journal,
    advance: Callable[[int], None],
) -> list[Trial]:
    """The trials of a search that starts from the estimator's own parameters."""
    sample = np.sort(np.random.default_rng(seed).permutation(len(window.names))[:_MOST_SERIES])
    shared = (estimator, window.select(sample), horizon)
    return search(
        name,
        space.distributions,
        lambda batch, prune: executor.map(_run_trial, batch, shared),
        tuning,
        seed,
        first=space.first,
        journal=journal,
        advance=advance,
    )


def chosen_params(trials: Sequence[Trial], searched: Collection[str] = ()) -> dict[str, Any]:
    """The best trial that beats the first in every period by a clear margin, or else the first's.

    A window holds only a few independent periods, so the plain best of many trials is mostly luck.
    Of the first trial only the `searched` parameters are given, as the rest are the defaults.
    """
    start = trials[0]
    kept = {name: start.params[name] for name in searched}
    if start.state != "complete" or len(start.fold_values) < PERIODS:
        return kept

    def surely_better(trial: Trial) -> bool:
        gains = np.subtract(start.fold_values, trial.fold_values)
        return bool(gains.min() > 0 and gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(len(gains)))

    better = [trial for trial in trials if trial.state == "complete" and surely_better(trial)]
    return dict(min(better, key=lambda trial: trial.value or 0.0).params) if better else kept


def _run_trial(shared: tuple[Forecaster, Panel, int], trial: Trial) -> Trial:
    estimator, window, horizon = shared
    start = time.perf_counter()
    replay = clone(estimator).set_params(**trial.params).replay(window, horizon, _EVERY)
    losses = 100 * replay.losses(without_dropouts(window.values))
    periods = [each for each in np.array_split(losses, PERIODS, axis=1) if (each >= 0).any()]
    trial = replace(trial, seconds=time.perf_counter() - start)
    if not periods:
        return replace(trial, state="failed", reason="the window is too short to score a forecast")
    value = float(np.nanmean(losses))
    folds = [float(np.nanmean(each)) for each in periods]
    return replace(trial, value=value, metrics={"scaled_error": value}, fold_values=folds)
