"""Running an experiment of any task: its output folder, its workers, and resuming it."""

import os
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.document import dotted
from mlpricing.config.loading import (
    ExperimentSource,
    Overrides,
    load_experiment,
    resolved,
)
from mlpricing.data.database import memory_bytes
from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.execution.executor import Executor, LocalExecutor, cores
from mlpricing.tasks.experiments.conducting import Conductor, Standing
from mlpricing.tasks.running.output import check_replaceable, publish
from mlpricing.tasks.running.portfolios import Portfolios
from mlpricing.tasks.running.resuming import unfinished
from mlpricing.tasks.running.workspace import Workspace
from mlpricing.tracking.recorder import Recorder
from mlpricing.tracking.store import resolve_uri, sqlite_file


@dataclass(frozen=True)
class RunResult:
    """`leaderboard` is leaderboard.csv, best first. `run_id` is the parent run's in MLflow."""

    leaderboard: pd.DataFrame
    folder: Path
    run_id: str
    tracking_uri: str = field(repr=False)
    # The leaderboard's columns that matter most.
    headline: tuple[str, ...] = field(repr=False)
    name: str
    url: str

    @property
    def best(self) -> Path:
        """The folder of the model that ranks first."""
        return self.folder / "models" / str(self.leaderboard["model"].iloc[0])


def run(
    experiment: ExperimentSource,
    out: str | os.PathLike[str] | None = None,
    overrides: Overrides = (),
    *,
    data: pd.DataFrame | None = None,
    tracking_uri: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    memory: str | None = None,
    resume: bool = False,
) -> RunResult:
    """Run an experiment, given as a file or a mapping, and write its results to the folder `out`.

    `overrides` maps dotted keys to values, and `data` takes the place of `data.path`.
    The folder, by default out/NAME, appears whole or not at all.
    """
    settings = load_experiment(experiment, overrides, data)
    folder = Path(out or Path("out") / settings.name).resolve()
    uri, limit = resolve_uri(tracking_uri), memory_bytes(memory)
    if workers is not None and workers < 1:
        raise InputError(f"--workers {workers}: expected at least 1")
    check_replaceable(folder)
    _check_apart(folder, settings, uri)
    source = Path(experiment) if isinstance(experiment, str | os.PathLike) else None
    with (
        unfinished(folder, resume) as (staged, journal),
        closing(Recorder(uri, apart=(workers or cores()) > 1)) as recorder,
        closing(_executor(workers, scheduler)) as pool,
        closing(Portfolios(limit)) as portfolios,
    ):
        workspace = Workspace(staged, pool, journal, limit, portfolios=portfolios)
        finished = Conductor(recorder).conduct(settings, workspace, Standing(source))
        publish(staged, folder)
        if finished.recording.unlogged:
            raise RunError(
                f"{finished.recording.unlogged}\nThe results are in {folder}, but not in MLflow. "
                "When it is back, run the same command with --resume to log them."
            )
    receipt = finished.receipt
    return RunResult(
        finished.leaderboard,
        folder,
        receipt.run_id,
        uri,
        tuple(receipt.headline),
        settings.name,
        receipt.url,
    )


def _check_apart(folder: Path, settings: Any, uri: str) -> None:
    """The output folder is replaced, so neither an input nor the MLflow store may lie in it."""
    values = [str(sqlite_file(uri)), *dotted(resolved(settings)).values()]
    for value in (each for own in values for each in (own if isinstance(own, list) else [own])):
        if isinstance(value, str) and Path(value).is_relative_to(folder):
            raise InputError(
                f"--out {folder}: the run needs {value}, which lies in it. Name another."
            )


def _executor(workers: int | None, scheduler: str | None) -> Executor:
    if scheduler is None:
        return LocalExecutor(workers)
    from mlpricing.evaluation.execution.cluster import DaskExecutor

    return DaskExecutor(scheduler)
