"""Where work runs: here, in local processes, or on Dask. Each gives the same results."""

import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

Result = TypeVar("Result")

# Starting a process and importing the libraries takes about this long, so less work stays here.
_SECONDS_BEFORE_PROCESSES = 2.0
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")}


class Executor(Protocol):
    # How many jobs can run at once.
    workers: int

    def map(
        self, function: Callable[[Any, Any], Result], items: Iterable[Any], shared: Any = None
    ) -> list[Result]:
        """`function(shared, item)` for each item, in order, each on one thread.

        `shared` reaches a worker once, for as long as successive calls pass the same object.
        """

    def close(self) -> None:
        """Stop whatever still runs."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def call_noting_warnings(
    function: Callable[[Any, Any], Result], shared: Any, item: Any
) -> tuple[Result, list[Warning]]:
    """A worker's call, with the warnings that the user would otherwise never see."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = function(shared, item)
    return result, [note.message for note in caught if isinstance(note.message, Warning)]


def repeat_warnings(answers: Iterable[tuple[Result, list[Warning]]]) -> list[Result]:
    results = []
    for result, noted in answers:
        for warning in noted:
            warnings.warn(warning, stacklevel=2)
        results.append(result)
    return results


class LocalExecutor:
    """Runs work in this process, and in `workers` processes once that pays."""

    def __init__(self, workers: int | None = 1) -> None:
        self.workers = min(workers or cores(), cores())
        self._seconds_here = 0.0
        self._pool: Any = None
        self._sent: tuple[Any, Path] | None = None
        self._folder: Path | None = None

    def map(
        self, function: Callable[[Any, Any], Result], items: Iterable[Any], shared: Any = None
    ) -> list[Result]:
        waiting, results = list(items), []
        with threadpool_limits(1):
            while waiting and self._stays_here(len(waiting)):
                start = time.perf_counter()
                results.append(function(shared, waiting.pop(0)))
                self._seconds_here += time.perf_counter() - start
        if waiting:
            self._pool, path = self._pool or process_pool(self.workers), self._send(shared)
            futures = [self._pool.submit(_call, function, path, item) for item in waiting]
            results += repeat_warnings(future.result() for future in futures)
        return results

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=True, kill_workers=True)
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
        self._pool = self._folder = self._sent = None

    def _stays_here(self, waiting: int) -> bool:
        if self._pool:
            return False
        return self.workers == 1 or waiting == 1 or self._seconds_here < _SECONDS_BEFORE_PROCESSES

    def _send(self, shared: Any) -> Path:
        from loky.backend.reduction import dumps

        if self._sent is None or self._sent[0] is not shared:
            self._folder = self._folder or Path(tempfile.mkdtemp(prefix="mlpricing-"))
            if self._sent:
                self._sent[1].unlink()
            path = self._folder / str(time.monotonic_ns())
            path.write_bytes(dumps(shared))
            self._sent = shared, path
        return self._sent[1]


def process_pool(workers: int) -> Any:
    """Single-threaded processes. Unlike multiprocessing's, they need no `__main__` guard."""
    from loky import ProcessPoolExecutor

    arguments = os.getpid(), sys.path
    # loky would take a worker's cached folds for a leak, and restart it without them.
    variables = ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
    return ProcessPoolExecutor(workers, initializer=_start, initargs=arguments, env=variables)


def _start(driver: int, paths: list[str]) -> None:
    # Ctrl-C is the driver's to handle; and a worker must not outlive a driver that was killed.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.path[:] = paths

    def leave_with_driver() -> None:
        while os.getppid() == driver:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_driver, daemon=True).start()


@lru_cache(maxsize=1)
def _received(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def _call(function: Callable[[Any, Any], Result], path: Path, item: Any) -> Any:
    return call_noting_warnings(function, _received(path), item)
