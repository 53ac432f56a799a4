"""What three plans add to a run and to quotes, and how well their shares fit the Medicare files.

    python benchmarks/plans.py speed [--rows 1000000]     # after python experiments/randhie.py
    python benchmarks/plans.py medicare DATA [--trials 5]

Times are processor seconds. The baseline of `speed` is the same demo with an empty `premium`. The
error of a share is the mean, over fifths of the test members by premium, of |predicted/actual - 1|.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import mlpricing

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
PLANS = {
    "silver": {"deductible": 50, "coinsurance": 0.2, "out_of_pocket": 200},
    "visits": {"per_claim": 3},
    "stop_loss": {"deductible": 400},
}
# Deductibles, as multiples of the mean cost.
DEDUCTIBLES = {"low": 0.3, "high": 1.0}


def seconds_of(*words: object) -> float:
    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    command = [sys.executable, "-m", "mlpricing", *map(str, words)]
    subprocess.run(command, check=True, capture_output=True)
    return used() - before


def speed(folder: Path, rows: int) -> None:
    members = pd.read_csv(EXPERIMENTS / "data" / "rand.csv")
    members.sample(rows, replace=True, random_state=0).to_parquet(folder / "members.parquet")
    print("| | the demo, s | one quote, ms | a file of quotes, s |")
    for name, premium in (("without plans", {}), ("three plans", {"plans": PLANS})):
        settings = {"extends": str(EXPERIMENTS / "demo.yaml"), "premium": premium}
        (folder / "demo.yaml").write_text(yaml.safe_dump(settings))
        out = folder / name
        store = f"sqlite:///{folder / name}.db"
        run = seconds_of(
            "run", folder / "demo.yaml", "--out", out, "--workers", 1, "--tracking-uri", store
        )
        saved = out / "models" / "glm"
        model = mlpricing.load_model(saved)
        times = []
        for _ in range(200):
            start = time.process_time()
            mlpricing.quote(model, members.head(1))
            times.append(time.process_time() - start)
        file = seconds_of("quote", saved, folder / "members.parquet", "--out", out / "q.parquet")
        print(f"| {name} | {run:.1f} | {1000 * np.median(times):.2f} | {file:.1f} |", flush=True)


def medicare(folder: Path, data: Path, trials: int) -> None:
    year = pd.read_csv(data / "data" / "medicare_2009.csv.gz")
    mean = float(year.filter(like="MEDREIMB").sum(axis=1).mean())
    plans = {n: {"deductible": own * mean, "coinsurance": 0.2} for n, own in DEDUCTIBLES.items()}
    settings = {
        "extends": str(data.resolve() / "experiments" / "medicare.yaml"),
        "tuning": {"trials": trials},
        "cv": {"folds": 3},
        "premium": {"plans": plans},
        "report": False,
    }
    result = mlpricing.run(
        settings, folder / "out", workers=1, tracking_uri=f"sqlite:///{folder}/m.db"
    )
    print("| model | error of the share: low, high | coverage at 90%, 99% |")
    for row in pd.read_csv(result.folder / "leaderboard.csv").to_dict("records"):
        if row["model"] == "flat":
            continue
        shares = pd.read_csv(result.folder / "models" / row["model"] / "plan_shares.csv")
        errors = (shares["share"] / shares["actual_share"] - 1).abs().groupby(shares["plan"]).mean()
        print(
            f"| {row['model']} | {errors['low']:.1%}, {errors['high']:.1%} "
            f"| {row['test_coverage_0.9']:.1%}, {row['test_coverage_0.99']:.1%} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "medicare"])
    parser.add_argument("data", type=Path, nargs="?", help="has Medicare in data/ and experiments/")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--trials", type=int, default=5)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if given.what == "speed":
            speed(Path(folder), given.rows)
        else:
            medicare(Path(folder), given.data, given.trials)


if __name__ == "__main__":
    main()
