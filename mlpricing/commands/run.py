"""Running an experiment of any task, or a grid of them: the output folder and the workers."""

import os
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlpricing.commands.result import RunOrigin, RunResult, result_of
from mlpricing.config.document import dotted
from mlpricing.config.experiment import Experiment
from mlpricing.config.loading import ExperimentSource, Overrides, resolved
from mlpricing.data.database import memory_bytes
from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.workers.executor import (
    Executor,
    LocalExecutor,
    cores,
    may_start_processes,
)
from mlpricing.progress import say
from mlpricing.report.output import check_replaceable, publish
from mlpricing.runs.experiment import Conductor, RunSource, load_plan
from mlpricing.runs.resuming import check_grid, unfinished
from mlpricing.tasks.base import Portfolios, Workspace
from mlpricing.tracking.logged_runs import LoggedRun, find_run, is_run_name
from mlpricing.tracking.recorder import Recorder
from mlpricing.tracking.store import resolve_uri, sqlite_file

if TYPE_CHECKING:
    import pandas as pd


def run(
    experiment: ExperimentSource,
    out: str | os.PathLike[str] | None = None,
    overrides: Overrides = (),
    *,
    data: "pd.DataFrame | None" = None,
    tracking_uri: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    memory: str | None = None,
    resume: bool = False,
) -> RunResult:
    """Tune, fit and rank an experiment's models, save them with a report, and log them to MLflow.

    With a `sweep` key, every combination of its values is run, and all share one leaderboard.

    Parameters
    ----------
    experiment : str, path or mapping
        An experiment's YAML file, or the same keys as a mapping. In a mapping, `models` may hold
        estimators themselves: mlpricing's, or any scikit-learn regressor. ``runs:/RUN_ID`` is
        the experiment of that run in MLflow.
    out : str or path, optional
        The output folder, by default out/NAME. It appears whole or not at all, and replaces what
        an earlier run wrote there.
    overrides : mapping or list of str, optional
        Values for dotted keys, as ``{"tuning.trials": 5}`` or ``["tuning.trials=5"]``.
    data : pandas.DataFrame, optional
        The table that takes the place of `data.path`.
    tracking_uri : str, optional
        The MLflow store. By default MLFLOW_TRACKING_URI, or else mlruns/mlflow.db.
    workers : int, optional
        The number of fits at once, by default one for each core. It never changes the result.
    scheduler : str, optional
        The address of a Dask cluster, which then runs the trials and the fits.
    memory : str, optional
        The memory beyond which reading spills to disk, such as ``"4GB"``.
    resume : bool, default False
        Go on from the trials, fits and variants of an earlier run into `out`. If that run
        finished, anything may have changed, and only new or changed models are fitted. If it did
        not, `tuning.trials` may have grown, and nothing else may have changed.

    Returns
    -------
    RunResult
        The `leaderboard`, the `trials`, and each model's `model`, `predictions` and `study`.

    Raises
    ------
    InputError
        For a wrong key, value, column or estimator. It names the cause, and comes before any fit.
    RunError
        If MLflow or the cluster cannot be reached, or every trial of a model fails.

    See Also
    --------
    open_run : The same result, later, from the output folder.

    Examples
    --------
    >>> import mlpricing, pandas as pd
    >>> members = pd.DataFrame({"plan": ["basic", "full"] * 100})
    >>> members["visits"] = [1, 3, 0, 2, 2, 4, 1, 3] * 25
    >>> members["paid"] = 50.0 * members["visits"]
    >>> experiment = {
    ...     "name": "simulated-plans",
    ...     "data": {"claims": "visits", "cost": "paid", "factors": {"plan": "categorical"}},
    ...     "cv": {"folds": 2},
    ...     "models": [{"estimator": "glm", "tune": False}],
    ... }
    >>> result = mlpricing.run(experiment, "out/plans", data=members, workers=1)
    >>> list(result.leaderboard["model"])
    ['glm', 'flat']
    >>> list(result.predictions("glm").columns)
    ['set', 'fold', 'frequency', 'severity', 'pure_premium']
    """
    uri = resolve_uri(tracking_uri)
    limit = memory_bytes(memory)
    earlier = find_run(str(experiment), uri) if is_run_name(experiment) else None
    source = Path(experiment) if isinstance(experiment, str | os.PathLike) else None
    if earlier:
        experiment = _logged_experiment(earlier)
        source = None
    # With copy-on-write, this keeps the rows as they are now at no cost.
    data = data.copy(deep=False) if hasattr(data, "iloc") and data is not None else data
    plan = load_plan(experiment, overrides, data)
    experiments: dict[str | None, Experiment] = (
        {None: plan} if isinstance(plan, Experiment) else {v.name: v.settings for v in plan}
    )
    folder = Path(out or Path("out") / next(iter(experiments.values())).name).resolve()
    if workers is not None and workers < 1:
        raise InputError(f"--workers {workers}: expected at least 1")
    check_replaceable(folder)
    _check_apart(folder, experiments.values(), uri)
    with (
        # First, so that its process holds no copy of the folder's lock.
        closing(
            Recorder(uri, apart=(workers or cores()) > 1 and may_start_processes())
        ) as recorder,
        unfinished(folder, resume) as (staged, journal),
        closing(_executor(workers, scheduler)) as pool,
        closing(Portfolios(limit)) as portfolios,
    ):
        workspace = Workspace(staged, pool, journal, limit, portfolios=portfolios)
        if isinstance(plan, Experiment):
            check_grid(journal, {})
            done = Conductor(recorder).conduct(
                plan, workspace, RunSource(source, repeats=earlier.tags if earlier else {})
            )
            leaderboard, summary = done.leaderboard, done.summary
            unlogged: RunError | None = done.recording.unlogged
        else:
            from mlpricing.runs.grid import run_grid

            leaderboard, summary, unlogged = run_grid(plan, workspace, recorder, source, folder)
        publish(staged, folder)
        if unlogged:
            raise RunError(
                f"{unlogged}\nThe results are in {folder}, but not in MLflow. When it is back, "
                "run the same command with --resume to log them."
            )
    return result_of(leaderboard, folder, summary, uri, RunOrigin(experiments, memory=limit))


def _logged_experiment(earlier: LoggedRun) -> dict[str, Any]:
    """Fetch a run's experiment."""
    document = earlier.experiment()
    say(f"Running {earlier.name} again, as the run {earlier.run_id} had it")
    if "***" in document["tuning"].get("storage", ""):
        say("MLflow has no password for tuning.storage, so the studies are not stored")
        document["tuning"] |= {"storage": None, "study": None}
    return document


def _check_apart(folder: Path, experiments: Iterable[Experiment], uri: str) -> None:
    """The output folder is replaced, so neither an input nor a store may lie in it."""
    values = [str(sqlite_file(uri))]
    for settings in experiments:
        studies = sqlite_file(settings.tuning.storage or "")
        values += [str(studies and studies.resolve()), *dotted(resolved(settings)).values()]
    for value in (each for own in values for each in (own if isinstance(own, list) else [own])):
        if isinstance(value, str) and Path(value).is_relative_to(folder):
            raise InputError(
                f"--out {folder}: the run needs {value}, which lies in it. Name another."
            )


def _executor(workers: int | None, scheduler: str | None) -> Executor:
    if scheduler is None:
        return LocalExecutor(workers)
    from mlpricing.evaluation.workers.cluster import DaskExecutor

    return DaskExecutor(scheduler)
