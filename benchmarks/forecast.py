"""Accuracy, coverage and speed of the forecasters, on simulated series or a real experiment.

python benchmarks/forecast.py panels [--data FOLDER]               error and coverage by panel
python benchmarks/forecast.py scale [--series 2000]                a whole run on many series
python benchmarks/forecast.py experiment FILE.yaml [--peer PYTHON] a whole run, beside statsforecast
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from forecast_panels import HALVES, public_cases, simulated_cases
from measure import measure
from simulated_series import KINDS, simulate

from mlpricing.config.loading import load_experiment
from mlpricing.evaluation.forecast.backtest import fit_windows
from mlpricing.evaluation.forecast.scores import backtest_rows, errors, scores
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.workers.executor import LocalExecutor
from mlpricing.models.forecasters.base import Forecaster
from mlpricing.models.registry import build_estimator

KNOWN = 72
SEED = 20_000
MODELS = ["combination", "mlp", "ets", "drift", "naive"]
# A percentage error favours forecasts below the mean of these.
_SKEWED = ("skewed", "sparse")


def panels(half: str, data: Path | None) -> None:
    tables = []
    for case in [*simulated_cases(half), *(public_cases(half, data) if data else [])]:
        estimators = {
            (origin, name): build_estimator(name, {}, Forecaster)
            for origin in case.origins
            for name in MODELS
        }
        fitted = fit_windows(estimators, case.panel, case.horizon, LocalExecutor(), Journal())
        for (origin, name), fit in fitted.items():
            table = backtest_rows(fit.model.predict(), case.panel, origin)
            tables.append(table.assign(model=name, panel=case.name))
    scored = errors(pd.concat(tables, ignore_index=True))
    scored["relative"] = ((scored.forecast - scored.actual) / scored.unit) ** 2
    table = scores(scored, ["panel", "model"])
    relative = scored.groupby(["panel", "model"], sort=False).relative.mean() ** 0.5
    skewed = table.index.get_level_values("panel").str.startswith(_SKEWED)
    shown = table.mape.mask(skewed, relative).unstack(sort=False)[MODELS]
    own = scored[scored.model == "combination"]
    sums = own[["forecast", "actual"]].div(own.unit, axis=0).groupby(own.panel).sum()
    print("MAPE; for skewed and sparse series, RMSE in units of MASE")
    print(
        shown.assign(
            behind=100 * (shown.combination / shown[MODELS[1:]].min(axis=1) - 1),
            coverage=100 * table.coverage.xs("combination", level="model"),
            interval_score=table.interval_score.xs("combination", level="model"),
            balance=sums.forecast / sums.actual,
        )
        .round(3)
        .to_string()
    )


def timed_run(experiment: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "mlpricing"]
        usage = measure([*command, "run", experiment.resolve(), "--out", "out"], Path(folder))
        leaderboard = pd.read_csv(Path(folder, "out", "leaderboard.csv"))
    print(leaderboard.drop(columns="run_id").round(3).to_string())
    print(f"mlpricing: {usage.seconds:.0f} s, {usage.peak_mb:.0f} MB")


def scale(series: int) -> None:
    values = np.vstack([simulate(kind, series, KNOWN, SEED) for kind in KINDS])
    months = pd.period_range("2018-01", periods=KNOWN, freq="M")
    wide = pd.DataFrame(values[:: len(KINDS)], columns=months)
    with tempfile.TemporaryDirectory() as folder:
        long = wide.rename_axis(index="id", columns="month").stack().rename("value")
        long.to_csv(Path(folder, "series.csv"))
        experiment = Path(folder, "scale.yaml")
        experiment.write_text(
            "{name: scale, task: forecast, "
            "data: {path: series.csv, series: id, time: month, value: value}}"
        )
        timed_run(experiment)


def beside_peer(file: Path, python: str | None) -> None:
    timed_run(file)
    if python:
        experiment = load_experiment(file)
        script = Path(__file__).with_name("forecast_peer.py")
        origins = str(experiment.backtest.origins or 3)
        subprocess.run([python, script, experiment.data.path, origins], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["panels", "scale", "experiment"])
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--series", type=int)
    parser.add_argument("--half", choices=HALVES, default="report")
    parser.add_argument("--data", type=Path, help="the folder of public data")
    parser.add_argument("--peer", help="a Python that has statsforecast")
    given = parser.parse_args()
    if given.study == "panels":
        panels(given.half, given.data)
    elif given.study == "scale":
        scale(given.series or 2000)
    else:
        beside_peer(given.file, given.peer)
