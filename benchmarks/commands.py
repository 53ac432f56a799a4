"""The wait for whole commands, beside another version in the same run.

    python benchmarks/commands.py DATA CHECKOUT [--only STEP ...] [--repeats 3]

The two versions take turns, each in its own folder, and a run starts with a new MLflow store.
Quotes use the `glm` and the `gbm` that each version has fitted to RAND. The million rows are drawn
from RAND's, and written as Parquet.
"""

import argparse
import shutil
import statistics
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import yaml
from measure import measure, python_of
from pricing import PORTFOLIOS, write_experiment

RAND = "randhie_outpatient"
STEPS = {
    "check": "check ../experiment.yaml",
    "flat": "run ../experiment.yaml --set models=[flat]",
    "two-gbm": "quote fitted/models/gbm ../two.csv --out two.csv",
    "two-glm": "quote fitted/models/glm ../two.csv --out two.csv",
    "million-gbm": "quote fitted/models/gbm ../million.parquet --out prices.parquet",
    "million-glm": "quote fitted/models/glm ../million.parquet --out prices.parquet",
    "million-glm-csv": "quote fitted/models/glm ../million.parquet --out prices.csv",
    "copulas": "run ../copulas.yaml --out copulas",
}
ONE_QUOTE = """
import statistics, timeit, mlpricing, pandas
model = mlpricing.load_model("fitted/models/glm")
row = pandas.read_csv("../two.csv").head(1)
times = timeit.repeat(lambda: mlpricing.quote(model, row), number=1, repeat=1000)
print(f"{1000 * statistics.median(times):.2f} ms")
"""


def write_inputs(data: Path, folder: Path) -> None:
    rand = PORTFOLIOS[RAND]["data"]
    write_experiment(RAND, data / rand["path"], folder)
    rows = pd.read_csv(data / rand["path"])[list(rand["factors"])]
    rows.head(2).to_csv(folder / "two.csv", index=False)
    million = rows.sample(1_000_000, replace=True, random_state=0)
    million.to_parquet(folder / "million.parquet", index=False)
    visits = PORTFOLIOS["euhealth_visits"]
    dentistry = visits["data"] | {"claims": "num_dentistry", "cost": "amt_dentistry"}
    dentistry["path"] = str(data / dentistry["path"])
    ages = {"age_at_inception": {"bands": [0, 18, 30, 40, 50, 60]}}
    dentistry["factors"] = dentistry["factors"] | ages
    copulas = visits | {"name": "copulas", "data": dentistry, "models": ["glm", "copula"]}
    (folder / "copulas.yaml").write_text(yaml.safe_dump(copulas, sort_keys=False))


def seconds(python: list[str], words: str, folder: Path) -> float:
    shutil.rmtree(folder / "mlruns", ignore_errors=True)
    return measure([*python, "-m", "mlpricing", *words.split()], folder).seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("baseline", type=Path, help="a checkout of the other version")
    parser.add_argument("--only", nargs="+", choices=list(STEPS), default=list(STEPS))
    parser.add_argument("--repeats", type=int, default=3, help="of all steps but the copulas")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(given.data.resolve(), Path(scratch))
        versions = {Path(scratch, "this"): python_of()}
        versions[Path(scratch, "baseline")] = python_of(given.baseline)
        for folder, python in versions.items():
            folder.mkdir()
            if any(STEPS[step].startswith("quote") for step in given.only):
                seconds(
                    python, "run ../experiment.yaml --out fitted --set models=[glm,gbm]", folder
                )
                one = subprocess.check_output([*python, "-c", ONE_QUOTE], cwd=folder, text=True)
                print(f"one quote of the glm, {folder.name}: {one}", end="")
        for step in given.only:
            turns = [
                [seconds(python, STEPS[step], folder) for folder, python in versions.items()]
                for _ in range(1 if step == "copulas" else given.repeats)
            ]
            own, other = map(statistics.median, zip(*turns, strict=True))
            print(f"{step:16}{own:7.2f} s against {other:6.2f} s: {own / other:.0%}", flush=True)
        for folder in versions if "copulas" in given.only else ():
            ranked = pd.read_csv(folder / "copulas/models/copula/candidates.csv")
            print(f"{folder.name}:\n{ranked[['severity', 'count', 'family', 'borda']].head(3)}")


if __name__ == "__main__":
    main()
