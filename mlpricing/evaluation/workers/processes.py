"""Starting local processes. Unlike multiprocessing's, they need no `__main__` guard."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from typing import Any

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")}


def fresh_process() -> Any:
    """An executor with one single-threaded process, which imports what its jobs need."""
    from loky import ProcessPoolExecutor

    arguments = os.getpid(), sys.path
    return ProcessPoolExecutor(1, initializer=_start, initargs=arguments, env=_ONE_THREAD)


def copied_process() -> Any:
    """An executor with one process that shares the libraries this one has loaded, where it can.

    Its jobs must leave alone what this one has open, and must not use OpenMP.
    """
    from loky import ProcessPoolExecutor

    # A lock that another thread holds would stay locked in the copy.
    if sys.platform != "linux" or threading.active_count() > 1 or multiprocessing.parent_process():
        return fresh_process()
    copying, arguments = multiprocessing.get_context("fork"), (os.getpid(), sys.path)
    pool = ProcessPoolExecutor(1, context=copying, initializer=_start, initargs=arguments)
    # Python 3.12 also counts the idle threads of Arrow's allocator, which is ready for a fork.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        # A collection of garbage would write to every shared page.
        pool.submit(gc.freeze)
    return pool


def _start(driver: int, paths: list[str]) -> None:
    from loky import process_executor

    # loky would take what a process keeps between jobs for a leak, and restart it without.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    # Ctrl-C is the driver's to handle; and a worker must not outlive a driver that was killed.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    sys.path[:] = paths

    def leave_with_driver() -> None:
        while os.getppid() == driver:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_driver, daemon=True).start()
