"""The one writer to MLflow, in a process of its own where there is more than one core.

Importing MLflow, creating its tables and logging the trials take seconds. Beside the driver, they
overlap with reading the data and with the sweep.
"""

import contextlib
import gc
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Future
from importlib import import_module
from pathlib import Path
from typing import Any

from mlpricing.errors import InputError, RunError, was_interrupted
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.workers.processes import copied_process
from mlpricing.models.trial import Trial
from mlpricing.tracking.records import ModelRecord
from mlpricing.tracking.store import TrackingError, check_name, will_accept
from mlpricing.tracking.sweep_run import RunSettings, SweepRun, abandon
from mlpricing.tracking.view import comparison_url

_NICENESS = 10
# In the process that writes: the runs that are open, by their attempt.
_OPEN: dict[str, SweepRun] = {}


class Recorder:
    """Runs calls to MLflow in their order. Until `begin`, it has written nothing."""

    def __init__(self, uri: str, apart: bool) -> None:
        self.uri = uri
        self._pool = copied_process() if apart and "mlflow" not in sys.modules else None
        if self._pool:
            self._pool.submit(_import_mlflow, uri)

    def begin(
        self,
        settings: Mapping[str, Any],
        journal: Journal,
        *,
        source: Path | None = None,
        grid: bool = False,
        within: "Recording | None" = None,
        variant: str | None = None,
        swept: Mapping[str, Any] | None = None,
    ) -> "Recording":
        """Open the parent run of an experiment, of a `grid`, or of a `variant` `within` one."""
        check_name(settings["name"])
        attempt = journal.recall("attempt") or journal.keep("attempt", os.urandom(8).hex())
        opening = RunSettings(
            settings,
            attempt,
            journal.recall("run_id"),
            source and Path(source).resolve(),
            grid,
            within.run_id if within else None,
            variant,
            swept or {},
        )
        # A store that refuses must stop the run before any fit. A grid has asked already.
        is_sure = bool(within) or will_accept(self.uri, settings["name"])
        opened = self.start(_open, self.uri, opening)
        if opened.done() or not is_sure:
            _answer(opened)
        return Recording(self, attempt, settings["task"], opened)

    def start(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        done: Future[Any] = Future()
        try:
            if self._pool:
                return self._pool.submit(function, *arguments)
            done.set_result(function(*arguments))
        except (InputError, RunError, BrokenExecutor) as error:
            done.set_exception(error)
        return done

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=True, kill_workers=True)
        self._pool = None


class Recording:
    """One parent run. A store that goes down costs no result: `unlogged` then holds its error."""

    def __init__(
        self, recorder: Recorder, attempt: str, task: str, opened: "Future[tuple[str, str]]"
    ) -> None:
        self._recorder, self._attempt, self._task, self._opened = recorder, attempt, task, opened
        self._waiting: list[Future[None]] = []
        self._finished: Future[None] | None = None
        self.unlogged: TrackingError | None = None

    @property
    def experiment_id(self) -> str:
        return str(_answer(self._opened)[0])

    @property
    def run_id(self) -> str:
        return str(_answer(self._opened)[1])

    @property
    def url(self) -> str:
        """The link to the comparison of the models."""
        return comparison_url(self._recorder.uri, self.experiment_id)

    def trials(self, label: str, trials: Sequence[Trial]) -> None:
        """Show a batch of finished trials. Any that fail to arrive are logged by `finish`."""
        if self._refused:
            return
        self._waiting = [each for each in self._waiting if not each.done()]
        self._waiting.append(self._start("log_trials", label, list(trials)))

    def models(self, models: Sequence[ModelRecord], tags: Mapping[str, str]) -> list[str]:
        """The ids of the ranked models' runs, or empty ones if the store is down."""
        return self._call("open_models", list(models), dict(tags)) or [""] * len(models)

    def link(self, other: "Recording") -> None:
        self.unlogged = self.unlogged or other.unlogged
        if not self.unlogged:
            self._call("link", other.run_id, other._task)

    def finish(
        self, folder: Path, totals: Mapping[str, float], best: str | None = None, wait: bool = True
    ) -> None:
        """Log the output `folder`, and end the runs. A grid names the run of its `best` model.

        Without `wait`, the folder must stay in its place until `wait` has been called.
        """
        if not (self.unlogged or self._refused):
            self._finished = self._start("finish", folder, dict(totals), best)
        if wait:
            self.wait()

    def wait(self) -> None:
        """Let `finish` end, which settles `unlogged`."""
        try:
            _answer(self._opened)
            if self._finished:
                _answer(self._finished)
        except TrackingError as error:
            self.unlogged = error
        if self.unlogged:
            self.abandon(self.unlogged)
        self._recorder.start(_forget, self._attempt)

    def abandon(self, error: BaseException) -> None:
        """Mark what is still running as killed or failed, if the store still answers."""
        for waiting in self._waiting:
            waiting.cancel()
        status, recorder = "KILLED" if was_interrupted(error) else "FAILED", self._recorder
        with contextlib.suppress(InputError, RunError):
            arguments = recorder.uri, self.experiment_id, self.run_id, status
            try:
                recorder.start(abandon, *arguments).result()
            except BrokenExecutor:
                # A signal to the whole process group has ended the writer too.
                abandon(*arguments)
        recorder.start(_forget, self._attempt)

    @property
    def _refused(self) -> bool:
        return self._opened.done() and self._opened.exception() is not None

    def _start(self, method: str, *arguments: Any) -> "Future[Any]":
        return self._recorder.start(_call, self._attempt, method, *arguments)

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            _answer(self._opened)
            return None if self.unlogged else _answer(self._start(method, *arguments))
        except TrackingError as error:
            self.unlogged = error
        return None


def _answer(future: "Future[Any]") -> Any:
    try:
        return future.result()
    except BrokenExecutor as error:
        raise TrackingError("the process that writes to MLflow was killed") from error


def _import_mlflow(uri: str) -> None:
    # The sweep leaves a core idle between its batches, and the writer can make do with that.
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    # MLflow's imports make so many lasting objects that collecting often slows them by a sixth.
    gc.set_threshold(100_000)
    import_module("mlflow" if uri.startswith("http") else "mlflow.store.tracking.sqlalchemy_store")


def _open(uri: str, opening: RunSettings) -> tuple[str, str]:
    _OPEN[opening.attempt] = run = SweepRun(uri, opening)
    return run.experiment_id, run.run_id


def _call(attempt: str, method: str, *arguments: Any) -> Any:
    return getattr(_OPEN[attempt], method)(*arguments)


def _forget(attempt: str) -> None:
    _OPEN.pop(attempt, None)
