"""What hospital diagnoses add to the history of costs and conditions, on Medicare's test members.

    python benchmarks/diagnoses.py EXPERIMENT INPATIENT [--trials 25] [--models gbm glm]

EXPERIMENT prices 2009 from 2008 on the DE-SynPUF members, and INPATIENT has their hospital claims.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import mlpricing

DIAGNOSES = ["ICD9_DGNS_CD_1", "ICD9_DGNS_CD_2", "ICD9_DGNS_CD_3"]


def deviances(rows: pd.DataFrame, premium: np.ndarray) -> np.ndarray:
    """Give each row's Tweedie deviance at the power 1.5, times its exposure."""
    rate = (rows["cost"] / rows["exposure"]).to_numpy()
    return (
        4 * (np.sqrt(rate) - np.sqrt(premium)) ** 2 / np.sqrt(premium) * rows["exposure"].to_numpy()
    )


def input_rows(experiment: Path) -> pd.DataFrame:
    data = yaml.safe_load(experiment.read_text())["data"]
    rows = pd.concat([pd.read_csv(experiment.parent / path) for path in data["path"].values()])
    cost = rows[data["cost"]].sum(axis=1).clip(lower=0)
    return pd.DataFrame({"cost": cost, "exposure": rows[data["exposure"]["months"]] / 12})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiment", type=Path)
    parser.add_argument("inpatient", type=Path)
    parser.add_argument("--trials", type=int, default=25)
    parser.add_argument("--models", nargs="+", default=["gbm", "glm"])
    parser.add_argument("--workers", type=int)
    parser.add_argument("--work", type=Path, help="keeps the runs, so that they can be resumed")
    options = parser.parse_args()
    # A stay's diagnoses are known once it has ended.
    codes = {
        "path": str(options.inpatient),
        "date": "CLM_THRU_DT",
        "column": DIAGNOSES,
        "length": 3,
    }
    keys = {"models": options.models, "tuning.trials": options.trials, "report": False}
    rows = input_rows(options.experiment)
    losses = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.work or scratch
        for name, more in (("without", {}), ("with", {"data.history.codes": codes})):
            result = mlpricing.run(
                options.experiment,
                Path(folder, name),
                keys | more,
                workers=options.workers,
                resume=True,
                tracking_uri=f"sqlite:///{folder}/runs.db",
            )
            scores = result.leaderboard[["model", "cv_premium_deviance", "test_premium_deviance"]]
            print(f"{name} diagnoses:", scores, sep="\n", flush=True)
            for label in options.models:
                prices = result.predictions(label)
                is_test = (prices["set"] == "test").to_numpy()
                test = rows[is_test]
                own = deviances(test, prices["pure_premium"].to_numpy()[is_test])
                losses[label, name] = own / test["exposure"].mean()
    for label in options.models:
        without = losses[label, "without"]
        gains = without - losses[label, "with"]
        reach = 1.96 * gains.std(ddof=1) / np.sqrt(len(gains))
        print(
            f"{label}: {without.mean():.2f} without diagnoses, {without.mean() - gains.mean():.2f} "
            f"with them. They gain {gains.mean():+.3f} ({gains.mean() - reach:+.3f} to "
            f"{gains.mean() + reach:+.3f}), on {len(gains):,} test members."
        )


if __name__ == "__main__":
    main()
