"""A grid of 8 variants of the demo's data, beside the same 8 as separate commands.

    python benchmarks/grid.py [--trials N] [--models glm gbm]

Each side starts with an empty folder and MLflow store. The variants share no search.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

EXPERIMENTS = Path(__file__).resolve().parents[1] / "experiments"
SWEEP = {
    "data.cap": [None, 500],
    "data.factors.income": ["numeric", {"bands": [0, 5000, 10000]}],
    "data.factors.age": ["numeric", {"bands": [0, 18, 30, 45]}],
}


def timed(folder: Path, out: str, settings: dict[str, object]) -> float:
    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-m", "mlpricing", "run", EXPERIMENTS / "demo.yaml", "--out", out]
    for key, value in settings.items():
        command += ["--set", f"{key}={json.dumps(value)}"]
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def figures(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "leaderboard.csv").drop(columns=["run_id", "fit_seconds"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4)
    parser.add_argument("--models", nargs="+", default=["glm"])
    arguments = parser.parse_args()
    common = {"tuning.trials": arguments.trials, "models": arguments.models}
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    subprocess.run([sys.executable, EXPERIMENTS / "randhie.py"], check=True)
    with tempfile.TemporaryDirectory() as scratch:
        together, apart = Path(scratch, "together"), Path(scratch, "apart")
        grid, alone = timed(together, "out", common | {"sweep": SWEEP}), 0.0
        variants = sorted((together / "out/variants").iterdir())
        for variant, values in zip(variants, itertools.product(*SWEEP.values()), strict=True):
            alone += timed(apart, variant.name, common | dict(zip(SWEEP, values, strict=True)))
            pd.testing.assert_frame_equal(figures(variant), figures(apart / variant.name))
    print(f"grid {grid:.1f} s, 8 commands {alone:.1f} s: {grid / alone:.0%}. The figures agree.")


if __name__ == "__main__":
    main()
