"""Running an experiment of any task: its output folder, its MLflow runs, and resuming it."""

import dataclasses
import hashlib
import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.loading import (
    ExperimentSource,
    Overrides,
    load_experiment,
    resolved,
    write_experiment,
)
from mlpricing.data.database import memory_bytes
from mlpricing.errors import InputError, RunError, was_interrupted
from mlpricing.evaluation.executor import Executor, LocalExecutor
from mlpricing.evaluation.journal import Journal
from mlpricing.progress import say
from mlpricing.report.page import charts_of, write_page
from mlpricing.tasks.output import check_replaceable, make_parent, publish, write_csv
from mlpricing.tasks.workspace import Findings, Linked, Workspace
from mlpricing.tracking.records import dotted
from mlpricing.tracking.runs import SweepRun
from mlpricing.tracking.store import TrackingError, resolve_uri, sqlite_file

_JOURNAL = ".journal"


@dataclass(frozen=True)
class RunResult:
    """`leaderboard` is leaderboard.csv, best first. `run_id` is the parent run's in MLflow."""

    leaderboard: pd.DataFrame
    folder: Path
    run_id: str
    tracking_uri: str = field(repr=False)
    # The leaderboard's columns that matter most.
    headline: tuple[str, ...] = field(repr=False)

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
    with (
        _unfinished(folder, resume) as (staged, journal),
        closing(_executor(workers, scheduler)) as pool,
    ):
        sweep = _Sweep(settings, Workspace(staged, pool, journal, limit), uri)
        findings = sweep.run()
        shutil.copy(staged.parent / _JOURNAL, staged)
        publish(staged, folder)
        if sweep.unlogged:
            raise RunError(
                f"{sweep.unlogged}\nThe results are in {folder}, but not in MLflow. When it is "
                "back, run the same command with --resume to log them."
            )
    return RunResult(sweep.leaderboard, folder, sweep.tracked.run_id, uri, findings.headline)


class _Sweep:
    """One experiment's task, files and MLflow runs."""

    tracked: SweepRun
    leaderboard: pd.DataFrame

    def __init__(
        self, settings: Any, workspace: Workspace, uri: str, may_link: bool = True
    ) -> None:
        self.settings, self.uri = settings, uri
        self.unlogged: TrackingError | None = None
        self._links: dict[str, tuple[_Sweep, Linked]] = {}
        self._digest = hashlib.sha256(json.dumps(resolved(settings)).encode()).hexdigest()
        if workspace.journal.recall("experiment") not in (None, self._digest):
            raise InputError(
                f"--resume: the experiment {settings.name!r} has changed since the run began. "
                "Run again without --resume."
            )
        study = workspace.journal.recall("study") or f"{settings.name}/{os.urandom(4).hex()}/"
        self.workspace = dataclasses.replace(
            workspace,
            begin=self._begin,
            study_prefix=study,
            run_linked=self._run_linked if may_link else Workspace.run_linked,
        )

    def run(self) -> Findings:
        task = import_module(f"mlpricing.tasks.{self.settings.task}")
        try:
            findings: Findings = task.run(self.settings, self.workspace)
            self._write(findings)
            self._log(findings)
        except BaseException as error:
            if hasattr(self, "tracked"):
                self.tracked.abandon("KILLED" if was_interrupted(error) else "FAILED")
            raise
        return findings

    def _begin(self) -> None:
        journal = self.workspace.journal
        if self.settings.tuning.storage:
            from mlpricing.evaluation.search import open_storage

            open_storage(self.settings.tuning.storage)
        journal.keep("experiment", self._digest)
        journal.keep("study", self.workspace.study_prefix)
        self.tracked = SweepRun(self.uri, resolved(self.settings), journal.recall("run_id"))
        journal.keep("run_id", self.tracked.run_id)

    def _write(self, findings: Findings) -> None:
        folder = self.workspace.folder
        write_experiment(self.settings, folder / "experiment.yaml")
        write_page(findings.page, folder / "report.html")
        for chart in charts_of(findings.page):
            path = folder / "plots" / f"{_file_name(chart.name)}.png"
            path.parent.mkdir(exist_ok=True)
            _unused(path).write_bytes(chart.png)
        self._write_leaderboard(findings, [""] * len(findings.models))

    def _write_leaderboard(self, findings: Findings, run_ids: list[str]) -> None:
        self.leaderboard = pd.DataFrame(
            {"model": model.label, "rank": rank, "run_id": run_id}
            | {"fit_seconds": round(model.fit_seconds, 3), **model.metrics}
            for rank, (model, run_id) in enumerate(zip(findings.models, run_ids, strict=True), 1)
        )
        write_csv(self.leaderboard, self.workspace.folder / "leaderboard.csv")

    def _log(self, findings: Findings) -> None:
        """A store that has gone down costs no result: `unlogged` then holds its error."""
        folder = self.workspace.folder
        try:
            for sweep, _ in self._links.values():
                if sweep.unlogged:
                    raise sweep.unlogged
                self.tracked.link(sweep.tracked)
            run_ids = self.tracked.log_models(findings.models, folder, findings.tags)
            self._write_leaderboard(findings, run_ids)
            self.tracked.finish(folder, findings.models[0], findings.metrics, findings.tags)
        except TrackingError as error:
            self.unlogged = error
            self._write_leaderboard(findings, [""] * len(findings.models))
            self.tracked.abandon("FAILED")

    def _run_linked(self, path: str) -> Linked:
        if path not in self._links:
            settings = load_experiment(path)
            folder = _unused(self.workspace.folder / "linked" / _file_name(settings.name))
            folder.mkdir(parents=True)
            say(f"Running {settings.name}, which {self.settings.name} names")
            journal = self.workspace.journal.within(f"linked/{folder.name}")
            inner = dataclasses.replace(self.workspace, folder=folder, journal=journal)
            sweep = _Sweep(settings, inner, self.uri, may_link=False)
            self._links[path] = sweep, Linked(settings, sweep.run(), folder)
        return self._links[path][1]


@contextmanager
def _unfinished(out: Path, resume: bool) -> Iterator[tuple[Path, Journal]]:
    """A folder to write in and the run's journal, kept beside `out` until the run ends well."""
    from filelock import FileLock, Timeout

    state = out.with_name(f".{out.name}.unfinished")
    make_parent(state / _JOURNAL)
    try:
        lock = FileLock(state / "lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"--out {out}: another run is writing to this folder") from None
    with lock:
        path, staged = state / _JOURNAL, state / "out"
        if resume and not path.exists() and (out / _JOURNAL).exists():
            shutil.copy(out / _JOURNAL, path)
        if resume:
            say(
                "Resuming from the finished trials"
                if path.exists()
                else "Nothing to resume: starting"
            )
        shutil.rmtree(staged, ignore_errors=True)
        staged.mkdir()
        try:
            yield staged, Journal(path, resume)
            path.unlink()
        finally:
            shutil.rmtree(staged if path.exists() else state, ignore_errors=True)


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
    from mlpricing.evaluation.cluster import DaskExecutor

    return DaskExecutor(scheduler)


def _file_name(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name)[:80]


def _unused(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}_{n}") if n > 1 else path for n in range(1, 10_000))
    return next(name for name in names if not name.exists())
