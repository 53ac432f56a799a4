"""The demo's wall time, and the part of it that tracking and the report take.

    python benchmarks/overhead.py

It runs the demo twice in an empty folder: the first run also creates the MLflow store.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from importlib import import_module
from pathlib import Path
from typing import Any

EXPERIMENTS = Path(__file__).resolve().parents[1] / "experiments"
PARTS = {
    "tracking": [f"tracked.TrackedTask.{name}" for name in ("_begin", "_log")],
    "report": ["tracked.TrackedTask._write", "pricing.pricing_page", "pricing.publish_prices"],
}


def timed_demo() -> None:
    start, seconds = time.perf_counter(), defaultdict[str, float](float)

    def timed(part: str, function: Any) -> Any:
        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            begun = time.perf_counter()
            result = function(*arguments)
            seconds[part] += time.perf_counter() - begun
            return result

        return call

    for part, paths in PARTS.items():
        for path in paths:
            module, *owners, name = path.split(".")
            owner = functools.reduce(getattr, owners, import_module(f"mlpricing.tasks.{module}"))
            setattr(owner, name, timed(part, getattr(owner, name)))
    import_module("mlpricing").run(EXPERIMENTS / "randhie_outpatient.yaml", "out")
    whole = time.perf_counter() - start
    shares = (f"{part} {spent:.1f} s ({spent / whole:.0%})" for part, spent in seconds.items())
    print(f"demo {whole:.1f} s, of which {', '.join(shares)}", flush=True)


def main() -> None:
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    subprocess.run([sys.executable, EXPERIMENTS / "randhie.py"], check=True)
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(2):
            subprocess.run(
                [sys.executable, Path(__file__).resolve(), "once"], cwd=scratch, check=True
            )
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "mlpricing", "--help"], check=True, capture_output=True)
    print(f"mlpricing --help {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    timed_demo() if sys.argv[1:] == ["once"] else main()
