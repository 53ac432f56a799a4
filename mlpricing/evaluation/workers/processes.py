"""How a job reaches another process, and how its answer and its warnings come back."""

import contextlib
import os
import pickle
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

_ENVIRONMENT = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")},
    # loky would take what a process caches between jobs for a leak, and restart it without.
    "LOKY_MAX_MEMORY_LEAK_SIZE": str(sys.maxsize),
}
# A smaller array is copied: each mapping takes whole pages, and an open file.
_LEAST_MAPPED_BYTES = 2**18


def new_processes(count: int) -> Any:
    """Make a pool of single-threaded processes, which start with its first job.

    loky is joblib's pool. Unlike multiprocessing's, it needs no `__main__` guard.
    """
    from loky import ProcessPoolExecutor

    arguments = os.getpid(), sys.path
    return ProcessPoolExecutor(count, initializer=_start, initargs=arguments, env=_ENVIRONMENT)


def packed(content: Any) -> bytes:
    """Pickle `content`, with any class that was defined in a notebook."""
    return bytes(cloudpickle.dumps(content))


class SharedFile:
    """What the jobs share, in a private folder. Processes map its arrays, and so hold one copy."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._shared: Any = None

    def path_of(self, shared: Any) -> Path:
        """Give the file of `shared`. It is written only if the last one was of another object."""
        import joblib

        if self._folder and self._shared is shared:
            return Path(self._folder.name, "shared")
        arrays: list[np.ndarray] = []

        def is_copied(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < _LEAST_MAPPED_BYTES:
                return True
            arrays.append(np.frombuffer(buffer.raw(), np.uint8))
            return False

        # joblib's own pickler would not carry a notebook's classes.
        outline = cloudpickle.dumps(shared, protocol=5, buffer_callback=is_copied)
        self.close()
        # Windows keeps a file while it is mapped.
        self._folder = tempfile.TemporaryDirectory(prefix="mlpricing-", ignore_cleanup_errors=True)
        joblib.dump((outline, arrays), Path(self._folder.name, "shared"))
        self._shared = shared
        return Path(self._folder.name, "shared")

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()
        self._folder = None
        self._shared = None


@lru_cache(maxsize=1)
def opened(path: Path) -> Any:
    """Load a `SharedFile`. Writing to one of its arrays changes it in this process alone."""
    import joblib

    outline, arrays = joblib.load(path, mmap_mode="c")
    return pickle.loads(outline, buffers=arrays)


def import_for(job: bytes) -> None:
    """Import what the job needs. If that fails, the job itself will say why."""
    with contextlib.suppress(Exception):
        pickle.loads(job)


def call_packed(shared: Path | None, job: bytes) -> Any:
    function, item = pickle.loads(job)
    return with_warnings(function, shared and opened(shared), item)


def with_warnings(
    function: Callable[[Any, Any], Any], shared: Any, item: Any
) -> tuple[Any, list[Warning]]:
    """Call a job, and keep the warnings that the user would otherwise never see."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = function(shared, item)
    return result, [note.message for note in caught if isinstance(note.message, Warning)]


def repeat_warnings(answers: Iterable[tuple[Any, list[Warning]]]) -> list[Any]:
    """Give the warnings that `with_warnings` kept, and return the results."""
    results = []
    for result, noted in answers:
        for warning in noted:
            warnings.warn(warning, stacklevel=2)
        results.append(result)
    return results


def _start(driver: int, paths: list[str]) -> None:
    # Ctrl-C is the driver's to handle; and a worker must not outlive a driver that was killed.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.path[:] = paths

    def leave_with_driver() -> None:
        while os.getppid() == driver:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_driver, daemon=True).start()
