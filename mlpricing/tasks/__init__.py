"""The three values of `task:`. Each is imported on first use, for its heavy libraries."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Protocol

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.carried import carried
from mlpricing.evaluation.comparable import MATRIX, Ranking
from mlpricing.tasks.base import TaskResult, Workspace

_PRICING_SCORES = ("cv_premium_deviance", "test_premium_deviance", "test_gini", "test_balance")
_SERIES_SCORES = ("mape", "rmse", "coverage")
# A pricing run's folds include the rows that they score. A backtest's are only its origins.
_SAME_ROWS = ("folds_fingerprint",)
_SAME_SERIES = ("data_fingerprint", "folds_fingerprint")


class TaskInputs(Protocol):
    @property
    def fingerprint(self) -> str:
        """A digest of the data."""


@dataclass(frozen=True, kw_only=True)
class Task:
    """What is done with one experiment, and how its results are judged."""

    # Reads and checks all that can be refused. It fits nothing and writes nothing.
    read: Callable[[Any, Workspace], TaskInputs]
    # Takes what `read` gave, once the linked experiments have run. It writes nothing.
    fit: Callable[[Any, Workspace], Any]
    # Takes what `fit` gave, and writes all the task's own files.
    write: Callable[[Any, Workspace], TaskResult]
    # The headline scores, their direction, what makes runs comparable, and the gate.
    ranking: Ranking
    # The size of what `read` gave. Series are taken for a small portfolio.
    cells: Callable[[Any], int] = lambda inputs: 60_000
    # By name, a digest of each column that decides fits, but that `fingerprint` leaves out.
    carried: Callable[[Any], Mapping[str, str]] = lambda inputs: {}
    # The files of the experiments that run first.
    links: Sequence[str] = ()
    # Whether it changes the rows of an experiment that names it, and so that one's trials.
    corrects_rows: bool = False
    # Whether `fit` reads the files again.
    reads_again: bool = False
    # Whether MLflow gets each trial as it ends. A forecaster has a search at every origin, and
    # MLflow gets the last of them once it is over.
    logs_trials_live: bool = False
    # The values of keys whose default follows from other keys.
    implied: Mapping[str, Any] = field(default_factory=dict)
    # Further tags of its runs.
    tags: Mapping[str, str] = field(default_factory=dict)


def task_of(experiment: Any) -> Task:
    """Give the task that the experiment's `task` key names."""
    return _TASKS[experiment.task](experiment)


def _pricing(experiment: PricingExperiment) -> Task:
    steps: Any = import_module(
        f"mlpricing.tasks.{'backtest' if experiment.backtest else 'pricing'}"
    )
    metric = experiment.ranking.name
    scores = tuple(dict.fromkeys([f"cv_{metric}", f"test_{metric}", *_PRICING_SCORES]))
    data = experiment.data
    matrix = [[(by, data.factors.get(by)) for by in experiment.matrix_by], data.rare_level]
    return Task(
        read=steps.read,
        fit=steps.fit,
        write=steps.write,
        ranking=Ranking(scores, experiment.ranking.better == "higher", _SAME_ROWS, gate="rows"),
        cells=lambda inputs: len(inputs.training.sample),
        links=experiment.links,
        reads_again=experiment.backtest is not None,
        carried=_carried,
        logs_trials_live=True,
        implied={"matrix.by": experiment.matrix_by},
        tags={MATRIX: hashlib.sha256(repr(matrix).encode()).hexdigest()[:16]},
    )


def _carried(inputs: Any) -> dict[str, str]:
    experiment = inputs.experiment
    folding = (experiment.cv.column, experiment.cv.group)
    named = {str(value) for model in experiment.models for value in model.params.values()}
    return {
        column.name: inputs.prepared.rows.fingerprint(["key", "period", carried(column)])
        for column in experiment.carried_columns
        if column.name in (*folding, *named)
    }


def _forecast(_: Any) -> Task:
    from mlpricing.tasks import forecast

    ranking = Ranking(_SERIES_SCORES, False, _SAME_SERIES, gate="backtest")
    return Task(read=forecast.read, fit=forecast.fit, write=forecast.write, ranking=ranking)


def _shock(_: Any) -> Task:
    from mlpricing.tasks import shock

    ranking = Ranking(_SERIES_SCORES, False, _SAME_SERIES, gate="none")
    return Task(
        read=shock.read, fit=shock.fit, write=shock.write, ranking=ranking, corrects_rows=True
    )


_TASKS: Mapping[str, Callable[[Any], Task]] = {
    "pricing": _pricing,
    "forecast": _forecast,
    "shock": _shock,
}
