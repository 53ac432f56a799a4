"""Accuracy, coverage and speed of the forecasters, on simulated series or a real experiment.

python benchmarks/forecast.py simulated [--series 4 --panels 10]   MAPE and coverage by kind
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
from measure import measure
from simulated_series import KINDS, simulate

from mlpricing.config.loading import load_experiment
from mlpricing.data.series.panel import Panel
from mlpricing.evaluation.execution.executor import LocalExecutor
from mlpricing.evaluation.execution.journal import Journal
from mlpricing.evaluation.forecast.backtest import fit_windows
from mlpricing.evaluation.forecast.scores import backtest_rows, errors, scores
from mlpricing.models.registry import build_estimator
from mlpricing.models.series.base import Forecaster

KNOWN, HORIZON = 72, 12
# The designs were chosen on seeds below this.
FIRST_SEED = 20_000


def simulated(series: int, panels: int, models: list[str]) -> None:
    estimators = {(KNOWN, name): build_estimator(name, {}, Forecaster) for name in models}
    rows = []
    for number, kind in enumerate(KINDS):
        for repeat in range(panels):
            seed = FIRST_SEED + 1000 * number + repeat
            panel = Panel.of(simulate(kind, series, KNOWN + HORIZON, seed))
            fitted = fit_windows(estimators, panel, HORIZON, LocalExecutor(), Journal())
            for (_, name), fit in fitted.items():
                table = backtest_rows(fit.model.predict(), panel, KNOWN)
                rows.append(table.assign(model=name, kind=kind))
    table = scores(errors(pd.concat(rows)), ["kind", "model"])
    print("MAPE", table.mape.unstack()[models].round(3), sep="\n")
    print("Coverage, %", (100 * table.coverage).unstack()[models].round(1), sep="\n")


def timed_run(experiment: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = Path(sys.executable).with_name("mlpricing")
        usage = measure([command, "run", experiment.resolve(), "--out", "out"], Path(folder))
        print(pd.read_csv(Path(folder, "out", "leaderboard.csv")).drop(columns="run_id").round(3))
    print(f"mlpricing: {usage.seconds:.0f} s, {usage.peak_mb:.0f} MB")


def scale(series: int) -> None:
    values = np.vstack([simulate(kind, series, KNOWN, FIRST_SEED) for kind in KINDS])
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
    parser.add_argument("study", choices=["simulated", "scale", "experiment"])
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--series", type=int)
    parser.add_argument("--panels", type=int, default=1)
    parser.add_argument("--models", default="combination,mlp,ets,arima,drift,naive")
    parser.add_argument("--peer", help="a Python that has statsforecast")
    given = parser.parse_args()
    if given.study == "simulated":
        simulated(given.series or 100, given.panels, given.models.split(","))
    elif given.study == "scale":
        scale(given.series or 2000)
    else:
        beside_peer(given.file, given.peer)
