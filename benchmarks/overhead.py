"""The share of the demo's time that tracking takes.

    python benchmarks/overhead.py --repeats 3

It runs the demo's commands in an empty folder, so the MLflow store is made too. The baseline is
the same commands with a recorder that writes nothing. Tracking costs the difference. That is noisy,
so the time that the driver waits for the recorder is given too. It leaves out the share of the
cores that the recorder's own process takes from the sweep. A third run makes plain calls to MLflow
from the driver, to show what that process saves.
"""

import argparse
import atexit
import functools
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import Future
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
WAITS = "waits.txt"


def demo_commands() -> list[list[str]]:
    """The arguments of each `mlpricing run` of `make demo`."""
    recipe = (ROOT / "Makefile").read_text().partition("\ndemo:")[2].partition("\n\n")[0]
    lines = [line.partition("mlpricing run ")[2] for line in recipe.splitlines()]
    return [
        ["run", str(ROOT / file), *rest] for file, *rest in map(shlex.split, filter(None, lines))
    ]


def write_nothing(recorder: Any) -> None:
    def start(self: Any, function: Any, *arguments: Any) -> Future:
        done: Future = Future()
        done.set_result(("0", "0") if function is recorder._open else None)
        return done

    recorder._can_fork = lambda: False
    recorder.Recorder.start = start


def time_the_waits(recorder: Any) -> None:
    waits: list[float] = []

    def timed(function: Any) -> Any:
        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            begun = time.perf_counter()
            try:
                return function(*arguments, **named)
            finally:
                waits.append(time.perf_counter() - begun)

        return call

    recorder._answer = timed(recorder._answer)
    for name in ("__init__", "start", "close"):
        setattr(recorder.Recorder, name, timed(getattr(recorder.Recorder, name)))
    atexit.register(lambda: Path(WAITS).write_text(str(sum(waits))))


def one_command(mode: str) -> None:
    from mlpricing.cli.main import main as command
    from mlpricing.tracking import recorder

    if mode == "untracked":
        write_nothing(recorder)
    if mode == "plain":
        recorder._can_fork = lambda: False
    time_the_waits(recorder)
    command()


def demo(mode: str) -> tuple[float, float]:
    """The demo's seconds, and those in which the driver waited for the recorder."""
    environment = {key: value for key, value in os.environ.items() if key != "MLFLOW_TRACKING_URI"}
    whole = waited = 0.0
    with tempfile.TemporaryDirectory() as scratch:
        for words in demo_commands():
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, Path(__file__).resolve(), mode, *words],
                cwd=scratch,
                env=environment,
                check=True,
                capture_output=True,
            )
            own, wait = time.perf_counter() - start, float(Path(scratch, WAITS).read_text())
            print(
                f"{mode:<10}{Path(words[1]).name:<20}{own:5.1f} s, waiting {wait:.1f} s", flush=True
            )
            whole, waited = whole + own, waited + wait
    return whole, waited


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    subprocess.run([sys.executable, ROOT / "experiments" / "randhie.py"], check=True)
    times = [(*demo("tracked"), demo("plain")[0], demo("untracked")[0]) for _ in range(repeats)]
    tracked, waited, plain, untracked = map(statistics.median, zip(*times, strict=True))
    print(f"demo {tracked:.1f} s, by plain calls {plain:.1f} s, without tracking {untracked:.1f} s")
    print(f"tracking takes {1 - untracked / tracked:.1%}; the driver waits {waited / tracked:.1%}")


if __name__ == "__main__":
    one_command(sys.argv.pop(1)) if sys.argv[1:2] in (
        ["tracked"],
        ["plain"],
        ["untracked"],
    ) else main()
