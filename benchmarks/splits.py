"""The accuracy of a `gbm` sweep on five splits, beside the plain script and another version.

    python benchmarks/splits.py DATA [--only NAME ...] [--baseline CHECKOUT] [--work FOLDER]

The first split is the file's own. Each other holds out a quarter of that one's training members,
and trains on all the rest. With the `--work` folder of pricing.py, its steps are not run again.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import CHECKOUT
from plain_script import read
from pricing import PORTFOLIOS, deviances, prices_of, run_step, write_experiment

SPLITS = 5
# The largest portfolio would take the script an hour and a half.
NAMES = [name for name in PORTFOLIOS if name != "fremtpl2"]


def rows_of_split(name: str, file: Path, split: int, folder: Path) -> Path:
    """Write the portfolio with the test rows of this split."""
    if split == 0:
        return file
    data = PORTFOLIOS[name]["data"]
    column, test = PORTFOLIOS[name]["split"].values()
    table = pd.read_parquet(file) if file.suffix == ".parquet" else pd.read_csv(file)
    members = pd.factorize(table[data["member"]])[0] if "member" in data else np.arange(len(table))
    quarter = np.random.default_rng(0).integers(1, SPLITS, members.max() + 1)[members]
    is_test = (quarter == split) & (table[column] != test)
    folder.mkdir(parents=True, exist_ok=True)
    table.assign(**{column: np.where(is_test, test, "train")}).to_parquet(folder / "rows.parquet")
    return folder / "rows.parquet"


def deviance(name: str, file: Path, folder: Path, step: str, checkout: Path = CHECKOUT) -> float:
    experiment = write_experiment(name, file, folder)
    run_step(step, experiment, folder, checkout)
    _, table, is_test = read(experiment)
    (prices,) = prices_of(step, folder, table[is_test]).values()
    return deviances(table[is_test], PORTFOLIOS[name]["data"], prices)["premium"][0]


def one_split(name: str, split: int, work: Path, given: argparse.Namespace) -> dict[str, float]:
    folder = work / (f"{name}-{split}" if split else name)
    file = rows_of_split(
        name, given.data.resolve() / PORTFOLIOS[name]["data"]["path"], split, folder
    )
    found = {step: deviance(name, file, folder, step) for step in ("script-lightgbm", "gbm")}
    if given.baseline:
        found["baseline"] = deviance(name, file, folder / "baseline", "gbm", given.baseline)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(PORTFOLIOS), default=NAMES)
    parser.add_argument("--baseline", type=Path, help="a checkout of another version to run too")
    parser.add_argument("--work", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = (given.work or Path(scratch)).resolve()
        for name in given.only:
            table = pd.DataFrame([one_split(name, split, work, given) for split in range(SPLITS)])
            print(f"\n{name}: test premium deviance by split\n{table.to_string()}")
            for other, own in table.drop(columns="gbm").items():
                gaps = table["gbm"] / own - 1
                print(f"gbm against {other}: {gaps.mean():+.2%} ± {gaps.sem():.2%}", flush=True)


if __name__ == "__main__":
    main()
