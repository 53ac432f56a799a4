"""Wall time and peak memory of a command, over all its processes."""

import compileall
import contextlib
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil

CHECKOUT = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_mb: float


@cache
def compile_bytecode(checkout: Path = CHECKOUT) -> None:
    """Compile the package, as pip does for all but an editable install."""
    compileall.compile_dir(checkout / "mlpricing", quiet=1)


def python_of(checkout: Path = CHECKOUT) -> list[str]:
    """Give the words that start Python with the package of this checkout, or of another."""
    compile_bytecode(checkout)
    return ["env", f"PYTHONPATH={checkout.resolve()}", sys.executable]


def measure(command: Sequence[str | Path], cwd: Path | None = None) -> Usage:
    """Run `command`, sampling the memory of its process tree."""
    compile_bytecode()
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([str(word) for word in command], cwd=cwd, stdout=subprocess.DEVNULL)
    while True:
        with contextlib.suppress(psutil.Error):
            tree = [process, *process.children(recursive=True)]
            peak = max(peak, sum(map(_memory, tree)))
        with contextlib.suppress(psutil.TimeoutExpired):
            status = process.wait(timeout=0.25)
            break
    if status:
        raise subprocess.CalledProcessError(status, process.args)
    return Usage(time.perf_counter() - start, peak / 1e6)


def _memory(process: psutil.Process) -> int:
    """The proportional set, which shares a page out among those that hold it.

    Only Linux has it. Elsewhere it is the resident set, which counts shared pages again.
    """
    return process.memory_full_info().pss if psutil.LINUX else process.memory_info().rss
