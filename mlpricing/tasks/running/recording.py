"""One experiment's task, with the files and the MLflow runs that every task gets."""

import dataclasses
import hashlib
import json
import os
import re
import shutil
from collections.abc import Sequence
from concurrent.futures import Future
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.loading import load_experiment, resolved, write_experiment
from mlpricing.errors import InputError, was_interrupted
from mlpricing.progress import say
from mlpricing.report.page import charts_of, write_page
from mlpricing.scoring.storage import MANIFEST
from mlpricing.tasks.running.output import write_csv
from mlpricing.tasks.running.workspace import Findings, Linked, ModelRecord, Workspace
from mlpricing.tracking import flavor
from mlpricing.tracking.runs import SweepRun
from mlpricing.tracking.store import TrackingError
from mlpricing.tracking.writer import Writer

_MODULES = {"pricing": "pricing.steps", "forecast": "forecast", "shock": "shock"}


class RecordedRun:
    """After `run`, `unlogged` holds the error of a store that went down. It cost no result."""

    tracked: SweepRun
    leaderboard: pd.DataFrame

    def __init__(
        self, settings: Any, workspace: Workspace, writer: Writer, may_link: bool = True
    ) -> None:
        self.settings, self._writer = settings, writer
        self._run_ids: Future[list[str]] | None = None
        self.unlogged: TrackingError | None = None
        self._links: dict[str, tuple[RecordedRun, Linked]] = {}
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
            announce=self._announce,
            study_prefix=study,
            run_linked=self._run_linked if may_link else Workspace.run_linked,
        )

    def run(self) -> Findings:
        task = import_module(f"mlpricing.tasks.experiments.{_MODULES[self.settings.task]}")
        try:
            findings: Findings = task.run(self.settings, self.workspace)
            run_ids = self._announce(findings.models, findings.tags)
            self._write(findings)
            self._log(findings, run_ids)
        except BaseException as error:
            if hasattr(self, "tracked"):
                self._writer.close()
                self.tracked.abandon("KILLED" if was_interrupted(error) else "FAILED")
            raise
        return findings

    def _begin(self) -> None:
        journal = self.workspace.journal
        if self.settings.tuning.storage:
            from mlpricing.evaluation.execution.search import open_storage

            open_storage(self.settings.tuning.storage)
        journal.keep("experiment", self._digest)
        journal.keep("study", self.workspace.study_prefix)
        writer, earlier = self._writer, journal.recall("run_id")
        self.tracked = writer.call(
            SweepRun, writer.uri, resolved(self.settings), earlier, writer.blank
        )
        journal.keep("run_id", self.tracked.run_id)

    def _announce(self, models: Sequence[ModelRecord], tags: dict[str, str]) -> Future[list[str]]:
        self._run_ids = self._run_ids or self._writer.start(self.tracked.log_models, models, tags)
        return self._run_ids

    def _write(self, findings: Findings) -> None:
        folder = self.workspace.folder
        write_experiment(self.settings, folder / flavor.EXPERIMENT)
        for model in findings.models:
            if ((saved := folder / "models" / model.label) / MANIFEST).exists():
                shutil.copy(folder / flavor.EXPERIMENT, saved)
                flavor.write_flavor(saved, model.estimator)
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

    def _log(self, findings: Findings, run_ids: Future[list[str]]) -> None:
        tracked, call = self.tracked, self._writer.call
        try:
            models = dict(zip(run_ids.result(), findings.models, strict=True))
            for task, _ in self._links.values():
                if task.unlogged:
                    raise task.unlogged
                call(tracked.link, task.tracked)
            self._write_leaderboard(findings, list(models))
            call(tracked.finish, self.workspace.folder, models, findings.metrics, findings.tags)
        except TrackingError as error:
            self.unlogged = error
            self._write_leaderboard(findings, [""] * len(findings.models))
            call(tracked.abandon, "FAILED")

    def _run_linked(self, path: str) -> Linked:
        if path not in self._links:
            settings = load_experiment(path)
            folder = _unused(self.workspace.folder / "linked" / _file_name(settings.name))
            folder.mkdir(parents=True)
            say(f"Running {settings.name}, which {self.settings.name} names")
            journal = self.workspace.journal.within(f"linked/{folder.name}")
            inner = dataclasses.replace(self.workspace, folder=folder, journal=journal)
            task = RecordedRun(settings, inner, self._writer, may_link=False)
            self._links[path] = task, Linked(settings, task.run(), folder)
        return self._links[path][1]


def _file_name(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name)[:80]


def _unused(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}_{n}") if n > 1 else path for n in range(1, 10_000))
    return next(name for name in names if not name.exists())
