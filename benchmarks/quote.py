"""The speed of quoting: one row from a loaded model, and a Parquet file of many.

The models are fitted to a simulated portfolio. The rows to price have three of its factors and
two of pure noise; with --distinct the noise is fine enough that hardly two rows are alike.
The peer for `gbm` is LightGBM's own `predict` with the same trees, on rows that are already
encoded and in memory.

    python benchmarks/quote.py --rows 2000000 [--distinct]
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd

import mlpricing
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.models.base import PricingEstimator
from mlpricing.models.registry import build_estimator
from mlpricing.scoring.model import PricingModel

FACTORS = ["age", "region", "sex", "income", "plan"]
ESTIMATORS = {"glm": {}, "tariff": {}, "gbm": {"rounds": 200}}


def portfolio(members: int, seed: int, distinct: bool) -> pd.DataFrame:
    rows = simulate_portfolio(Simulation(members=members, seed=seed)).members
    chance = np.random.default_rng(seed)
    income, plan = (
        chance.integers(size, size=members) for size in ((250, 40) if distinct else (10, 4))
    )
    return rows.assign(income=income, plan=pd.Series(plan).astype(str).radd("plan "))


def timed(call: Callable[[], object], repeats: int) -> tuple[float, float]:
    """The median wall time and CPU time, in seconds."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        call()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return tuple(np.median(times, axis=0))


def measure(name: str, folder: Path, rows: pd.DataFrame, file: Path, repeats: int) -> None:
    model, one = mlpricing.load_model(folder), rows.head(1)

    def show(what: str, call: Callable[[], object]) -> None:
        wall, cpu = timed(call, repeats)
        print(f"  {what:<34}{len(rows) / wall:>12,.0f} rows/s{len(rows) / cpu:>12,.0f} per CPU s")

    wall, cpu = timed(lambda: mlpricing.quote(model, one), 200)
    print(f"{name}\n  {'one quote':<34}{1000 * wall:>12.2f} ms    {1000 * cpu:>12.2f} ms of CPU")
    show("Parquet to Parquet", lambda: mlpricing.quote(model, file, file.with_name("q.parquet")))
    show("Parquet to CSV", lambda: mlpricing.quote(model, file, file.with_name("q.csv")))
    if name == "gbm":
        boosters = [lightgbm.Booster(model_file=path) for path in folder.rglob("*.txt")]
        codes = np.ascontiguousarray(model.encode({n: rows[n].array for n in FACTORS})[0])
        show("raw rows in memory", lambda: mlpricing.quote(model, rows))
        show("LightGBM's predict, encoded rows", lambda: [own.predict(codes) for own in boosters])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--distinct", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    warnings.simplefilter("ignore", mlpricing.PricingWarning)
    training = portfolio(20_000, 0, given.distinct)
    rows = portfolio(given.rows, 1, given.distinct)[["member", *FACTORS]]
    print(
        f"{len(rows):,} simulated rows, {len(rows[FACTORS].drop_duplicates()):,} of them distinct"
    )
    with tempfile.TemporaryDirectory() as scratch:
        rows.to_parquet(file := Path(scratch, "members.parquet"))
        for name, params in ESTIMATORS.items():
            estimator = build_estimator(name, params, PricingEstimator)
            estimator.fit(training[FACTORS], training[["claims", "cost"]], training["exposure"])
            model = PricingModel(estimator.factors_, {"total": estimator}, {"total": 1.0})
            model.save(Path(scratch, name))
            measure(name, Path(scratch, name), rows, file, given.repeats)


if __name__ == "__main__":
    main()
