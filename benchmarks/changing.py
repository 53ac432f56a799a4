"""What a backtest adds to a run, and what `--resume` saves after a change.

    python benchmarks/changing.py backtest [--members N] [--trials N]
    python benchmarks/changing.py resume EXPERIMENT [--trials N]

`backtest` is on simulated members. `resume` tunes `gbm` on a pricing experiment, such as that of
bemtpl97, and then changes its `premium` section.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml


def timed(name: str, experiment: Path, folder: Path, keys: dict[str, Any], *words: str) -> Any:
    """Run the experiment. Print and give its wall seconds, and those of all its processes."""
    command = [sys.executable, "-m", "mlpricing", "run", str(experiment), *words]
    for key, value in keys.items():
        command += ["--set", f"{key}={json.dumps(value)}"]
    before = os.times()
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    wall = time.perf_counter() - start
    after = os.times()
    processor = after.children_user - before.children_user
    processor += after.children_system - before.children_system
    print(f"{name}: {wall:.1f} s, {processor:.1f} s of processor time")
    return np.array([wall, processor])


def shares(of: np.ndarray, whole: np.ndarray) -> str:
    wall, processor = of / whole
    return f"{wall:.0%} of the wall time and {processor:.0%} of the processor time"


def backtest(folder: Path, members: int, trials: int) -> None:
    chance = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(members), "age": chance.integers(18, 80, members)})
    people["region"] = chance.choice(list("abcdef"), members)
    rows = people.merge(pd.DataFrame({"year": range(2019, 2025)}), how="cross")
    rows["visits"] = chance.poisson(0.5 + rows["age"] / 30)
    rows["paid"] = chance.gamma(2.0 * rows["visits"], 50 * 1.05 ** (rows["year"] - 2019))
    rows.to_parquet(folder / "members.parquet")
    data = {"path": "members.parquet", "member": "id", "period": "year", "claims": "visits"}
    data |= {"cost": "paid", "factors": {"age": "numeric", "region": "categorical"}}
    premium = {"target_period": 2025, "trend": 0.05, "margin": {"confidence": 0.95}}
    file = folder / "plan.yaml"
    file.write_text(yaml.safe_dump({"name": "plan", "data": data, "premium": premium}))
    untuned = {"models": [{"estimator": name, "tune": False} for name in ("glm", "gbm")]}
    tuned = {"models": ["glm", "gbm"], "tuning.trials": trials}
    timed("a first run, which makes the store", file, folder, {"models": [], "report": False})
    plain = timed("untuned", file, folder, untuned)
    searched = timed("tuned", file, folder, tuned)
    tested = timed("tuned, with 3 origins", file, folder, tuned | {"backtest": 3})
    added = tested - searched - np.maximum(searched - plain, 0)
    print(f"Beyond one search, three origins add {shares(added, plain)} of an untuned run.")


def resume(folder: Path, experiment: Path, trials: int) -> None:
    keys = {"models": ["gbm"], "tuning.trials": trials}
    changed = keys | {"premium": {"margin": {"confidence": 0.95}, "expenses": 0.1}}
    timed("the sweep", experiment, folder, keys, "--out", "kept")
    resumed = timed("resumed", experiment, folder, changed, "--out", "kept", "--resume")
    new = timed("a new run", experiment, folder, changed, "--out", "new")
    for name in ("leaderboard.csv", "models/gbm/pricing_matrix.csv"):
        kept, fresh = (
            pd.read_csv(folder / out / name).filter(regex="^(?!run_id|fit_seconds)")
            for out in ("kept", "new")
        )
        pd.testing.assert_frame_equal(kept, fresh, rtol=1e-9)
    print(f"Resuming takes {shares(resumed, new)} of a new run. The figures agree.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["backtest", "resume"])
    parser.add_argument("experiment", type=Path, nargs="?")
    parser.add_argument("--members", type=int, default=20_000)
    parser.add_argument("--trials", type=int, default=25)
    arguments = parser.parse_args()
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.what == "backtest":
            backtest(Path(scratch), arguments.members, arguments.trials)
        else:
            resume(Path(scratch), arguments.experiment.resolve(), arguments.trials)


if __name__ == "__main__":
    main()
