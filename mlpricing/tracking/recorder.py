"""The one writer to MLflow. On Linux it works in a process of its own, beside the driver.

Importing MLflow, making its tables and logging the trials take seconds, which then overlap with
reading the data and with the sweep. A thread would not help, since that work holds Python's lock.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any

from mlpricing.errors import InputError, RunError, was_interrupted
from mlpricing.evaluation.search.journal import Journal
from mlpricing.models.trial import Trial
from mlpricing.progress import warnings_so_far
from mlpricing.tracking.records import ModelRecord
from mlpricing.tracking.store import TrackingError, can_be_made, check_name
from mlpricing.tracking.sweep_run import RunSettings, SweepRun, abandon
from mlpricing.tracking.view import comparison_url

# In the process that writes: the runs that are open, by their attempt.
_OPEN: dict[str, SweepRun] = {}
_AUTOLOG_OFF = threading.Lock()


class Recorder:
    """Makes calls to MLflow in their order. Until `begin`, it has written nothing."""

    def __init__(self, uri: str, apart: bool = False) -> None:
        self.uri = uri
        self._attempts: list[str] = []
        self._until_closed = contextlib.ExitStack()
        self._until_closed.enter_context(without_autologging())
        self._pool: ProcessPoolExecutor | None = None
        if apart and _can_fork() and "mlflow" not in sys.modules:
            others = set(multiprocessing.active_children())
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
            # Python 3.12 also counts the idle threads of Arrow's allocator, which survives a fork.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self._pool.submit(_prepare_writer, uri)
            (self._process,) = set(multiprocessing.active_children()) - others

    def begin(
        self,
        settings: Mapping[str, Any],
        journal: Journal,
        *,
        tags: Mapping[str, str] | None = None,
        source: Path | None = None,
        grid: bool = False,
        within: "Recording | None" = None,
        variant: str | None = None,
        swept: Mapping[str, Any] | None = None,
    ) -> "Recording":
        """Open the parent run of an experiment, of a `grid`, or of a `variant` `within` one."""
        check_name(settings["name"])
        attempt = journal.recall("attempt") or journal.keep("attempt", os.urandom(8).hex())
        self._attempts.append(attempt)
        run = RunSettings(
            settings=settings,
            attempt=attempt,
            tags=tags or {},
            earlier=journal.recall("run_id"),
            source=source and Path(source).resolve(),
            is_grid=grid,
            grid_id=within.run_id if within else None,
            variant=variant,
            swept=swept or {},
        )
        # A store that refuses must stop the run before any fit. A grid has asked already.
        must_ask = not within and not can_be_made(self.uri)
        opened = self.start(_open, self.uri, run)
        if must_ask or opened.done():
            _answer(opened)
        return Recording(self, attempt, settings["task"], opened)

    def start(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        """Call `function` in the writer's process, or at once if there is none."""
        done: Future[Any] = Future()
        try:
            if self._pool:
                return self._pool.submit(function, *arguments)
            done.set_result(function(*arguments))
        except (InputError, RunError, BrokenExecutor) as error:
            done.set_exception(error)
        return done

    def close(self) -> None:
        self._until_closed.close()
        if self._pool:
            # After a refused experiment it may still be importing MLflow.
            self._process.kill()
            self._pool.shutdown()
        self._pool = None
        for attempt in self._attempts:
            _OPEN.pop(attempt, None)


class Recording:
    """One parent run. A store that goes down costs no result: `unlogged` then holds its error."""

    def __init__(
        self, recorder: Recorder, attempt: str, task: str, opened: "Future[tuple[str, str]]"
    ) -> None:
        self._recorder = recorder
        self._attempt = attempt
        self._task = task
        self._opened = opened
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
        self._recorder.start(_call, self._attempt, SweepRun.log_trials, label, list(trials))

    def models(self, models: Sequence[ModelRecord], tags: Mapping[str, str]) -> list[str]:
        """Open a run for each of the ranked models. Their ids are empty if the store is down."""
        return self._call(SweepRun.open_models, list(models), dict(tags)) or [""] * len(models)

    def link(self, other: "Recording") -> None:
        self.unlogged = self.unlogged or other.unlogged
        if not self.unlogged:
            self._call(SweepRun.link, other.run_id, other._task)

    def finish(self, folder: Path, totals: Mapping[str, float], best: str | None = None) -> None:
        """Log the output `folder`, and end the runs. A grid names the run of its `best` model."""
        self._call(SweepRun.finish, folder, dict(totals), best, warnings_so_far())
        if self.unlogged:
            self.abandon(self.unlogged)

    def abandon(self, error: BaseException) -> None:
        """Mark what is still running as killed or failed, if the store still answers."""
        status = "KILLED" if was_interrupted(error) else "FAILED"
        with contextlib.suppress(InputError, RunError):
            arguments = self._recorder.uri, self.experiment_id, self.run_id, status
            try:
                self._recorder.start(abandon, *arguments).result()
            except BrokenExecutor:
                # A signal to the whole process group has ended the writer too.
                abandon(*arguments)

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Wait for a method of the `SweepRun`, unless the store has gone down."""
        try:
            _answer(self._opened)
            if not self.unlogged:
                return _answer(self._recorder.start(_call, self._attempt, method, *arguments))
        except TrackingError as error:
            self.unlogged = error
        return None


@contextlib.contextmanager
def without_autologging() -> Iterator[None]:
    """Keep a notebook's `mlflow.autolog()` from making a run of every inner fit."""
    if "mlflow" not in sys.modules:
        yield
        return
    from mlflow.utils import autologging_utils

    # MLflow's switch does not nest: leaving an inner block would end the outer one too.
    is_outermost = not _AUTOLOG_OFF.locked()
    with contextlib.ExitStack() as stack:
        if is_outermost:
            stack.enter_context(_AUTOLOG_OFF)
            stack.enter_context(autologging_utils.disable_autologging())
        yield


def _answer(future: "Future[Any]") -> Any:
    try:
        return future.result()
    except BrokenExecutor as error:
        raise TrackingError("the process that writes to MLflow was killed") from error


def _can_fork() -> bool:
    # A lock that another thread holds would stay locked in the copy.
    is_alone = threading.active_count() == 1 and multiprocessing.parent_process() is None
    return sys.platform == "linux" and is_alone


def _prepare_writer(uri: str) -> None:
    """Leave Ctrl-C to the driver, end when it ends, and import MLflow."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_driver, daemon=True).start()
    import_module("mlflow" if uri.startswith("http") else "mlflow.store.tracking.sqlalchemy_store")


def _end_with_driver() -> None:
    if driver := multiprocessing.parent_process():
        driver.join()
        os._exit(1)


def _open(uri: str, settings: RunSettings) -> tuple[str, str]:
    run = SweepRun(uri, settings)
    _OPEN[settings.attempt] = run
    return run.experiment_id, run.run_id


def _call(attempt: str, method: Callable[..., Any], *arguments: Any) -> Any:
    if attempt not in _OPEN:
        raise TrackingError("the run could not be opened in MLflow")
    return method(_OPEN[attempt], *arguments)
