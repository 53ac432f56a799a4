"""What five derived factors add to reading a portfolio, beside the same columns made beforehand.

python benchmarks/derive.py [--rows N]
"""

import argparse
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from measure import measure

DERIVE = {
    "conditions": "(chf == 1) + (copd == 1) + (diabetes == 1)",
    "chapter": "upper(left(diagnosis, 1))",
    "tenure": "years_between(joined, '2025-01-01')",
    "area": {"lookup": "areas.csv", "key": "postcode", "value": "area"},
    "score": {"function": "own:score", "columns": ["bmi", "smoker"]},
}
FUNCTION = "def score(rows):\n    return (rows.bmi // 5).clip(4, 8) + (rows.smoker == 'yes')\n"
# Reads and prepares the rows, as every run does before its first fit.
PREPARE = """
import sys
from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.loading import load_prepared
load_prepared(connect(), load_experiment(sys.argv[1]))
"""


def write_members(folder: Path, count: int) -> None:
    random = np.random.default_rng(0)
    postcodes = np.array([f"{number:05}" for number in range(20_000)])
    codes = np.array([f"{letter}{number:03}" for letter in "eijk" for number in range(1000)])
    areas = pd.Series(random.choice(list("abcdefgh"), len(postcodes)), postcodes, name="area")
    areas.rename_axis("postcode").to_csv(folder / "areas.csv")
    rows = pd.DataFrame(
        {name: random.integers(1, 3, count) for name in ("chf", "copd", "diabetes")}
    )
    rows["id"] = range(count)
    rows["diagnosis"] = random.choice(codes, count)
    rows["joined"] = np.datetime64("2010-01-01") + random.integers(0, 5000, count)
    rows["postcode"] = random.choice(postcodes, count)
    rows["bmi"] = random.normal(27, 5, count).round(1)
    rows["smoker"] = random.choice(["yes", "no"], count)
    rows["cost"] = random.poisson(1, count) * random.gamma(2, 100, count)
    rows.to_parquet(folder / "raw.parquet")
    rows["conditions"] = (rows[["chf", "copd", "diabetes"]] == 1).sum(axis=1)
    rows["chapter"] = rows["diagnosis"].str[0].str.upper()
    rows["tenure"] = 2024 - rows["joined"].dt.year + (rows["joined"].dt.day_of_year == 1)
    rows["area"] = rows["postcode"].map(areas)
    rows["score"] = (rows["bmi"] // 5).clip(4, 8) + (rows["smoker"] == "yes")
    rows.to_parquet(folder / "made.parquet")


def processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=2_000_000)
    count = parser.parse_args().rows
    factors = dict.fromkeys(DERIVE, "numeric") | dict.fromkeys(("chapter", "area"), "categorical")
    forms = {"made beforehand": {"path": "made.parquet"}}
    forms["derived"] = {"path": "raw.parquet", "derive": DERIVE}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_members(folder, count)
        (folder / "own.py").write_text(FUNCTION)
        for name, form in forms.items():
            data = {"member": "id", "cost": "cost", "factors": factors} | form
            (folder / "plan.yaml").write_text(yaml.safe_dump({"name": "derive", "data": data}))
            before = processor_seconds()
            usage = measure([sys.executable, "-c", PREPARE, "plan.yaml"], folder)
            print(
                f"{count:,} simulated rows, {name}: {usage.seconds:.1f} s, "
                f"{processor_seconds() - before:.1f} s of processor time, {usage.peak_mb:.0f} MB"
            )


if __name__ == "__main__":
    main()
