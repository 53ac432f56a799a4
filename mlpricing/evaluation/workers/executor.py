"""Where work runs: here, in local threads or processes, or on Dask. Each gives the same results."""

import contextlib
import os
import pickle
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from mlpricing.evaluation.workers.jobs import (
    Later,
    Result,
    answered,
    call_noting_warnings,
    repeat_warnings,
)
from mlpricing.evaluation.workers.parcels import Parcels, opened, packed
from mlpricing.evaluation.workers.processes import fresh_process
from mlpricing.evaluation.workers.threads import map_in_threads

# A process takes longer than this to start, so work that is over by then starts none.
_SECONDS_BEFORE_PROCESSES = 0.5
_CANNOT_TRAVEL = (pickle.PicklingError, TypeError)


class Executor(Protocol):
    # How many jobs can run at once.
    workers: int

    def map(
        self,
        function: Callable[[Any, Any], Result],
        items: Iterable[Any],
        shared: Any = None,
        threads: bool = False,
    ) -> list[Result]:
        """`function(shared, item)` for each item, in order, each on one thread.

        `shared` reaches a worker once, for as long as successive calls pass the same object.
        With `threads`, jobs on this machine run in threads of this process, on `shared` itself.
        """

    def later(self, function: Callable[[Any, Any], Result], item: Any) -> Later[Result]:
        """`function(None, item)` on this machine: beside the work that follows, if it can be."""

    def close(self) -> None:
        """Stop whatever still runs."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalExecutor:
    """Runs work in this process and, once that pays, in `workers` - 1 more.

    This one never waits for another to start, and each takes the next job as it falls free.
    """

    def __init__(self, workers: int | None = 1) -> None:
        self.workers = min(workers or cores(), cores())
        self._changed = threading.Condition()
        self._round: _Round | None = None
        self._later: list[tuple[Later[Any], bytes]] = []
        self._helpers: list[threading.Thread] = []
        self._pools: set[Any] = set()
        self._closed = threading.Event()
        self._parcels = Parcels()
        self._threads = ThreadPoolExecutor(self.workers)

    def map(
        self,
        function: Callable[[Any, Any], Result],
        items: Iterable[Any],
        shared: Any = None,
        threads: bool = False,
    ) -> list[Result]:
        items = list(items)
        if threads and self.workers > 1:
            return map_in_threads(self._threads, function, items, shared)
        work = self._offer(function, items, shared) if min(self.workers, len(items)) > 1 else None
        with threadpool_limits(1):
            if work is None:
                return [function(shared, item) for item in items]
            try:
                while (place := self._take(work)) is not None:
                    self._answer(work, place, call_noting_warnings, function, shared, items[place])
                with self._changed:
                    self._changed.wait_for(lambda: len(work.answers) == work.taken)
            finally:
                self._round = None
        # Jobs start in order, so the first failure is the one that a single process would meet.
        return repeat_warnings(work.answers[place].result() for place in range(len(items)))

    def later(self, function: Callable[[Any, Any], Result], item: Any) -> Later[Result]:
        later = Later(function, item)
        with contextlib.suppress(*_CANNOT_TRAVEL):
            if self.workers > 1:
                self._later.append((later, packed((function, item))))
                self._engage(len(self._later))
                return later
        later.hurry()
        return later

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            self._changed.notify_all()
        self._threads.shutdown(wait=False, cancel_futures=True)
        for pool in list(self._pools):
            pool.shutdown(wait=True, kill_workers=True)
        self._parcels.close()

    def _offer(self, function: Any, items: list[Any], shared: Any) -> "_Round | None":
        """Make the jobs ready for other processes. What cannot travel stays here."""
        try:
            # Packed now, since a job that runs here may change what another thread is packing.
            work = _Round(self._parcels.put(shared), [packed((function, each)) for each in items])
        except _CANNOT_TRAVEL:
            return None
        self._round = work
        self._engage(len(items) - 1)
        return work

    def _take(self, work: "_Round") -> int | None:
        with self._changed:
            if work is not self._round or not work.waiting:
                return None
            work.taken += 1
            return work.taken - 1

    def _answer(self, work: "_Round", place: int, call: Any, *arguments: Any) -> "Future[Any]":
        answer = answered(Future(), call, *arguments)
        with self._changed:
            work.answers[place] = answer
            work.failed |= answer.exception() is not None
            self._changed.notify_all()
        return answer

    def _engage(self, count: int) -> None:
        with self._changed:
            self._changed.notify_all()
        while len(self._helpers) < min(self.workers - 1, count):
            self._helpers.append(threading.Thread(target=self._help, daemon=True))
            self._helpers[-1].start()

    def _help(self) -> None:
        """Feed one process, and replace it if it dies."""
        self._closed.wait(_SECONDS_BEFORE_PROCESSES)
        pool = None
        while work := self._next_work():
            answer = None
            if isinstance(work, tuple):
                later, job = work
                pool = pool or self._new_pool(packed(None))
                answer = later.claim() and answered(later.answer, _there, pool, None, job)
            elif pool is None:
                pool = self._new_pool(work.jobs[-1])
            elif (place := self._take(work)) is not None:
                answer = self._answer(work, place, _there, pool, work.parcel, work.jobs[place])
            if answer and isinstance(answer.exception(), BrokenExecutor):
                pool = None

    def _next_work(self) -> "tuple[Later[Any], bytes] | _Round | None":
        with self._changed:
            while not self._closed.is_set():
                if self._later:
                    return self._later.pop(0)
                if (work := self._round) and work.waiting:
                    return work
                self._changed.wait()
        return None

    def _new_pool(self, job: bytes) -> Any:
        """A process that has imported what `job` needs. If it failed, its first job says why."""
        pool = fresh_process()
        with contextlib.suppress(Exception):
            with self._changed:
                self._pools.add(pool)
                ready = None if self._closed.is_set() else pool.submit(_prepare, job)
            if ready:
                ready.result()
        return pool


@dataclass
class _Round:
    """The jobs of one call of `map`."""

    parcel: Path
    jobs: list[bytes]
    taken: int = 0
    failed: bool = False
    answers: dict[int, "Future[Any]"] = field(default_factory=dict)

    @property
    def waiting(self) -> bool:
        return self.taken < len(self.jobs) and not self.failed


def _prepare(job: bytes) -> None:
    pickle.loads(job)


def _there(pool: Any, parcel: Path | None, job: bytes) -> Any:
    return pool.submit(_call, parcel, job).result()


def _call(parcel: Path | None, job: bytes) -> Any:
    function, item = pickle.loads(job)
    return call_noting_warnings(function, parcel and opened(parcel), item)
