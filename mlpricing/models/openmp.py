"""Keeping PyTorch and LightGBM apart on macOS.

There each brings an OpenMP runtime of its own, and a process that loads both can crash.
LightGBM prices in every process, so it is PyTorch that gets a process to itself.
"""

import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from mlpricing.progress import warn

# The process is started again when it is next needed.
_IDLE_SECONDS = 300


def call_with_torch(target: str, *arguments: Any, **keys: Any) -> Any:
    """Call `target`, as `module:function`, whose module imports PyTorch."""
    if _must_part():
        return _torch_process().submit(_call, target, arguments, keys).result()
    return _call(target, arguments, keys)


def warn_if_together() -> None:
    """Warn where the user's own code has brought PyTorch into LightGBM's process."""
    if _is_macos() and {"torch", "lightgbm"} <= sys.modules.keys():
        warn(
            "PyTorch and LightGBM are both loaded, and on macOS their two OpenMP runtimes can "
            "crash Python. Set OMP_NUM_THREADS=1 before it starts, or run the two models as "
            "separate experiments, which `compare` still ranks together."
        )


def _is_macos() -> bool:
    return sys.platform == "darwin"


def _must_part() -> bool:
    import multiprocessing

    if not _is_macos() or "torch" in sys.modules or multiprocessing.current_process().daemon:
        return False
    # A served forecaster's environment has neither.
    return all(map(find_spec, ("lightgbm", "loky")))


@cache
def _torch_process() -> Any:
    from loky import ProcessPoolExecutor

    return ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env={"OMP_NUM_THREADS": "1"})


def _call(target: str, arguments: Any, keys: Any) -> Any:
    module, _, name = target.partition(":")
    return getattr(import_module(module), name)(*arguments, **keys)
