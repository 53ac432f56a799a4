"""How much of gbm's gain over a banded GLM the `tariff` estimator keeps, and how fast it prices.

The baselines are GLMs with each numeric factor cut at its training deciles: the textbook fit, and
one with a tuned penalty. All models share the folds and the test rows.

    python benchmarks/tariff.py EXPERIMENT.yaml --out DIR [--trials 4]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mlpricing
from mlpricing.config.loading import load_experiment


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", help="with one data file, split by a column")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--trials", type=int, default=4)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    experiment = load_experiment(given.experiment)
    path, split = experiment.data.path, experiment.split
    rows = pd.read_parquet(path) if path.endswith(".parquet") else pd.read_csv(path)
    training = rows[rows[split.column] != split.test]
    deciles = {
        f"data.factors.{name}": {
            "bands": np.unique(
                [rows[name].min(), *training[name].quantile(np.arange(1, 10) / 10)]
            ).tolist()
        }
        for name, factor in experiment.data.factors.items()
        if factor.kind == "numeric"
    }
    textbook = {"estimator": "glm", "label": "textbook", "params": {"alpha": 0}, "tune": False}
    sweeps = {
        "banded": deciles | {"models": [textbook, "glm"]},
        "fine": {"models": ["gbm", "tariff"]},
    }
    boards = [
        mlpricing.run(
            given.experiment,
            given.out / name,
            settings | {"tuning.trials": given.trials},
            tracking_uri=f"sqlite:///{given.out.resolve()}/mlflow.db",
            workers=given.workers,
        ).leaderboard
        for name, settings in sweeps.items()
    ]
    board = pd.concat(boards).drop_duplicates("model").set_index("model")
    deviance = board[["cv_premium_deviance", "test_premium_deviance"]]
    print(deviance.join(board[["multipliers", "fit_seconds"]]).to_string())
    for baseline in ("textbook", "glm"):
        gain = deviance.loc[baseline] - deviance.loc[["tariff", "gbm"]]
        cv, test = gain.loc["tariff"] / gain.loc["gbm"]
        print(f"Kept of gbm's gain over {baseline}: {cv:.0%} on folds, {test:.0%} on test rows")

    model = mlpricing.load_model(given.out / "fine" / "models" / "tariff")
    members = training[list(experiment.data.factors)].sample(
        1_000_000, replace=True, random_state=0
    )
    start = time.process_time()
    model.predict(members)
    print(f"A million rows take {time.process_time() - start:.2f} s of CPU")


if __name__ == "__main__":
    main()
