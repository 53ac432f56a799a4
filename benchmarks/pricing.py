"""mlpricing beside the plain script, on the same rows, trials, folds and cores.

    python benchmarks/pricing.py DATA [--only NAME ...] [--skip STEP ...] [--work FOLDER]

DATA holds the four public files that docs/benchmarks.md describes. With `--work`, finished steps
are kept in that folder, so that a benchmark of several hours can be taken in parts.
"""

import argparse
import dataclasses
import json
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from measure import CHECKOUT, Usage, measure, python_of
from plain_script import read
from sklearn.metrics import mean_tweedie_deviance

import mlpricing

HERE = Path(__file__).resolve().parent
PORTFOLIOS = yaml.safe_load((HERE / "portfolios.yaml").read_text())
SCRIPTS = {"script-glm": "glm", "script-lightgbm": "lightgbm"}
SWEEPS = {"gbm": ["gbm"], "all": ["glm", "cart", "gbm", "blend"]}
DRAWS = 1000


def run_step(step: str, experiment: Path, folder: Path, checkout: Path = CHECKOUT) -> Usage:
    """Time one step as a whole command, unless `folder` has its result."""
    kept = folder / f"{step}.json"
    if not kept.exists():
        if step in SCRIPTS:
            words = [HERE / "plain_script.py", experiment, SCRIPTS[step], f"{step}.parquet"]
        else:
            words = ["-m", "mlpricing", "run", experiment, "--out", step]
            words += ["--set", f"models={SWEEPS[step]}", "--tracking-uri", f"sqlite:///{step}.db"]
        used = measure([*python_of(checkout), *words], folder)
        kept.write_text(json.dumps(dataclasses.asdict(used)))
    return Usage(**json.loads(kept.read_text()))


def prices_of(step: str, folder: Path, test: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The step's prices of the test rows, by model, in the order of cross-validation."""
    if step in SCRIPTS:
        return {step: pd.read_parquet(folder / f"{step}.parquet")}
    labels = pd.read_csv(folder / step / "leaderboard.csv")["model"] if step == "all" else [step]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlpricing.PricingWarning)
        return {
            f"{step}: {label}": mlpricing.load_model(folder / step / "models" / label).predict(test)
            for label in labels
        }


def deviances(test: pd.DataFrame, data: dict[str, Any], prices: pd.DataFrame) -> dict[str, tuple]:
    """For each of the three deviances: scikit-learn's figure, and each row's term and weight."""
    exposure, claims, cost = (
        test[data[key]].to_numpy(float) for key in ("exposure", "claims", "cost")
    )
    frequency, severity = prices["frequency"].to_numpy(), prices["severity"].to_numpy()
    paid = (claims > 0) & (cost > 0)
    average = np.divide(cost, claims, out=np.ones(len(cost)), where=paid)
    premium = frequency * severity
    # Only the terms that hold a prediction: the others cancel in a difference.
    halves = {
        "frequency": (
            1.0,
            claims / exposure,
            frequency,
            exposure,
            frequency - claims / exposure * np.log(frequency),
        ),
        "severity": (2.0, average, severity, claims * paid, average / severity + np.log(severity)),
        "premium": (
            1.5,
            cost / exposure,
            premium,
            exposure,
            2 * (cost / exposure + premium) / np.sqrt(premium),
        ),
    }
    return {
        name: (
            mean_tweedie_deviance(y, mean, sample_weight=weight, power=power),
            2 * half * weight,
            weight,
        )
        for name, (power, y, mean, weight, half) in halves.items()
    }


def interval(gap: np.ndarray, weight: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The 95% bootstrap interval of a difference in mean deviance, drawing whole members."""
    gap, weight = np.bincount(members, gap), np.bincount(members, weight)
    chance = np.random.default_rng(0)
    draws = (chance.integers(len(gap), size=len(gap)) for _ in range(DRAWS))
    return np.percentile([gap[drawn].sum() / weight[drawn].sum() for drawn in draws], [2.5, 97.5])


def write_experiment(name: str, file: Path, folder: Path) -> Path:
    """Write the experiment of the portfolio `name`, whose rows are in `file`."""
    settings = PORTFOLIOS[name] | {"name": name, "cv": {"folds": 5}, "tuning": {"trials": 25}}
    settings["data"] = settings["data"] | {"path": str(file)}
    folder.mkdir(parents=True, exist_ok=True)
    experiment = folder / "experiment.yaml"
    experiment.write_text(yaml.safe_dump(settings, sort_keys=False))
    return experiment


def compare(name: str, data_folder: Path, folder: Path, steps: list[str]) -> pd.DataFrame:
    data = PORTFOLIOS[name]["data"]
    experiment = write_experiment(name, data_folder / data["path"], folder)
    _, table, is_test = read(experiment)
    test = table[is_test]
    members = pd.factorize(test[data["member"]])[0] if "member" in data else np.arange(len(test))

    usage, scores = {}, {}
    for step in steps:
        used = run_step(step, experiment, folder)
        for position, (label, prices) in enumerate(prices_of(step, folder, test).items()):
            usage[label] = dataclasses.asdict(used) if position == 0 else {}
            scores[label] = deviances(test, data, prices)
    scripts = [label for label in scores if label in SCRIPTS]
    rival = scores[min(scripts, key=lambda label: scores[label]["premium"][0])] if scripts else {}
    lines = []
    for label, own in scores.items():
        line: dict[str, Any] = {"model": label}
        for part, (value, terms, weight) in own.items():
            line[part] = f"{value:.6g}"
            if usage[label] and rival and label not in SCRIPTS:
                level, theirs, _ = rival[part]
                low, high = 100 * interval(terms - theirs, weight, members) / level
                line[part] += f" {100 * (value / level - 1):+.2f}% [{low:+.2f}, {high:+.2f}]"
        line |= {key: f"{value:.0f}" for key, value in usage[label].items()}
        if (script := usage.get("script-lightgbm")) and usage[label] and label not in SCRIPTS:
            line["times_as_fast"] = f"{script['seconds'] / usage[label]['seconds']:.1f}"
            line["times_the_memory"] = f"{usage[label]['peak_mb'] / script['peak_mb']:.1f}"
        lines.append(line)
    return pd.DataFrame(lines).fillna("")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(PORTFOLIOS), default=list(PORTFOLIOS))
    parser.add_argument("--skip", nargs="+", choices=[*SCRIPTS, *SWEEPS], default=[])
    parser.add_argument("--work", type=Path)
    options = parser.parse_args()
    steps = [step for step in (*SCRIPTS, *SWEEPS) if step not in options.skip]
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only:
            folder = (options.work or Path(scratch)).resolve() / name
            table = compare(name, options.data.resolve(), folder, steps)
            print(f"\n{name}: test deviances, and their gap to the better script's\n")
            print(table.to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
