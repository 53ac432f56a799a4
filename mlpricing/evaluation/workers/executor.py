"""Where work runs: here, in local threads or processes, or on Dask. Each gives the same results."""

import multiprocessing
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol, TypeVar

from threadpoolctl import ThreadpoolController, threadpool_limits

from mlpricing.evaluation.workers.processes import (
    SharedFile,
    call_packed,
    import_for,
    new_processes,
    packed,
    repeat_warnings,
    with_warnings,
)
from mlpricing.progress import deferring, warn

Result = TypeVar("Result")

# A process takes longer than this to start, so work that is over by then starts none.
_SECONDS_BEFORE_PROCESSES = 0.5


class Executor(Protocol):
    # How many jobs can run at once.
    workers: int
    # Whether they run on this machine, and so can read its files.
    is_local: bool

    def map(
        self,
        function: Callable[[Any, Any], Result],
        items: Iterable[Any],
        shared: Any = None,
        threads: bool = False,
    ) -> list[Result]:
        """Call `function(shared, item)` for each item, each on one thread. Results keep the order.

        `shared` reaches a worker once, for as long as successive calls pass the same object.
        With `threads`, jobs on this machine run in threads of this process, on `shared` itself.
        """

    def offer(self, function: Callable[[Any, Any], Any], item: Any) -> "Future[Any]":
        """Let another process of this machine call `function(None, item)`, once one is free.

        There may be none. So whoever can still cancel the offer makes the call instead.
        The answer is that of `with_warnings`.
        """

    def close(self) -> None:
        """Stop whatever still runs."""


def cores() -> int:
    """Count the cores that this process may use, within any container's quota."""
    from loky import cpu_count

    return int(cpu_count())


def may_start_processes() -> bool:
    """Tell whether this process may have children. A worker of `multiprocessing.Pool` may not."""
    return not multiprocessing.current_process().daemon


class LocalExecutor:
    """Runs work in this process and in `workers` - 1 more.

    A process spends seconds on imports. So, unlike `joblib.Parallel`, this one does not wait:
    it offers each job to the others, and takes back those that none of them has begun.
    """

    is_local = True

    def __init__(self, workers: int | None = 1) -> None:
        self.workers = min(workers or cores(), cores())
        self._threads = ThreadPoolExecutor(self.workers)
        # Each sender hands one job at a time to a process, so the rest can still be taken back.
        self._senders = ThreadPoolExecutor(max(self.workers - 1, 1))
        self._processes: Any = None
        self._shared = SharedFile()
        self._busy = threading.Event()
        self._closed = threading.Event()

    def map(
        self,
        function: Callable[[Any, Any], Result],
        items: Iterable[Any],
        shared: Any = None,
        threads: bool = False,
    ) -> list[Result]:
        items = list(items)
        if threads and self.workers > 1:
            return self._in_threads(function, items, shared)
        with threadpool_limits(1):
            if len(items) > 1 and (offers := self._offers(function, items, shared)):
                return self._in_processes(function, items, shared, offers)
            return [function(shared, item) for item in items]

    def offer(self, function: Callable[[Any, Any], Any], item: Any) -> "Future[Any]":
        offers = self._offers(function, [item], None)
        return offers[0] if offers else Future()

    def close(self) -> None:
        self._closed.set()
        self._busy.set()
        for pool in (self._threads, self._senders):
            pool.shutdown(wait=False, cancel_futures=True)
        self._stop_processes()
        self._shared.close()

    def _in_threads(
        self, function: Callable[[Any, Any], Result], items: Sequence[Any], shared: Any
    ) -> list[Result]:
        libraries = ThreadpoolController()

        def call(item: Any) -> tuple[Result, list[str]]:
            # OpenMP's limit holds only in the thread that sets it.
            libraries.limit(limits=1, user_api="openmp")
            with deferring() as deferred:
                return function(shared, item), deferred

        # Libraries that save and restore the warning filters can leave them mixed between threads.
        with libraries.limit(limits=1), warnings.catch_warnings():
            answers = list(self._threads.map(call, items))
        for _, deferred in answers:
            for text in deferred:
                warn(text)
        return [result for result, _ in answers]

    def _offers(self, function: Any, items: Sequence[Any], shared: Any) -> "list[Future[Any]]":
        """Queue the jobs for the other processes, or none if they cannot travel."""
        if self.workers == 1 or not may_start_processes():
            return []
        try:
            path = None if shared is None else self._shared.path_of(shared)
            jobs = [packed((function, item)) for item in items]
        except (pickle.PicklingError, TypeError):
            return []
        self._busy.set()
        if self._processes is None:
            self._processes = new_processes(self.workers - 1)
            for _ in range(self.workers - 1):
                self._senders.submit(self._start, self._processes, jobs[0])
        return [self._senders.submit(_send, self._processes, path, job) for job in jobs]

    def _start(self, processes: Any, job: bytes) -> None:
        """Hold a sender until a process has imported what `job` needs."""
        self._closed.wait(_SECONDS_BEFORE_PROCESSES)
        self._busy.wait()
        if not self._closed.is_set():
            processes.submit(import_for, job).result()

    def _in_processes(
        self, function: Any, items: Sequence[Any], shared: Any, offers: "list[Future[Any]]"
    ) -> list[Any]:
        answers = []
        try:
            for item, offer in zip(items, offers, strict=True):
                answer = _run_here(function, shared, item) if offer.cancel() else offer
                answers.append(answer)
                if answer.done() and answer.exception():
                    break
            for offer in offers:
                offer.cancel()
            # In order, so that the failure is the one that a single process would meet first.
            return repeat_warnings(answer.result() for answer in answers)
        except BrokenExecutor:
            self._stop_processes()
            raise
        finally:
            self._busy.clear()

    def _stop_processes(self) -> None:
        if self._processes is not None:
            self._processes.shutdown(wait=True, kill_workers=True)
        self._processes = None


def _send(processes: Any, shared: Path | None, job: bytes) -> Any:
    return processes.submit(call_packed, shared, job).result()


def _run_here(function: Any, shared: Any, item: Any) -> "Future[Any]":
    answer: Future[Any] = Future()
    try:
        answer.set_result(with_warnings(function, shared, item))
    except Exception as error:
        answer.set_exception(error)
    return answer
