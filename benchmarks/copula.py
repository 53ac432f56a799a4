"""The copula estimator's speed, and the error of its approximate xvCIC.

python benchmarks/copula.py fit cells dentistry analysis xvcic --shared FOLDER
"""

import argparse
import itertools
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from measure import measure
from scipy import optimize, stats

from mlpricing.models.copula import criteria
from mlpricing.models.copula.dependence import Dependence
from mlpricing.models.copula.estimator import Copula
from mlpricing.models.copula.families import FAMILIES
from mlpricing.models.sample import sample_of


def fit(shared: Path) -> None:
    """One Gaussian fit of the reference claimants, beside the same likelihood in plain SciPy."""
    rows = pd.read_csv(shared / "reference/copula_claimants.csv")
    factors, times = rows[["region", "age_group"]], []
    for _ in range(7):
        start = time.perf_counter()
        sample = sample_of(factors, rows, rows["exposure"], keep_rows=True)
        middle = time.perf_counter()
        fitted = Copula("gamma", "poisson", "gaussian").fit_sample(sample)
        times.append((time.perf_counter() - middle, time.perf_counter() - start))
    alone, whole = np.median(times, axis=0)
    print(
        f"mlpricing: {alone:.3f} s, {whole:.3f} s from a DataFrame, {fitted.model_.fit.loglik:.4f}"
    )
    start = time.perf_counter()
    loglik = _plain_fit(rows, pd.get_dummies(factors, drop_first=True).to_numpy(float))
    print(f"plain SciPy: {time.perf_counter() - start:.3f} s, {loglik:.4f}")
    member, start = factors[:1], time.perf_counter()
    for _ in range(200):
        fitted.predict(member)
    print(f"one quote: {5 * (time.perf_counter() - start):.2f} ms")


def _plain_fit(rows: pd.DataFrame, dummies: np.ndarray) -> float:
    design = np.insert(dummies, 0, 1, axis=1)
    claims, average = rows["claims"].to_numpy(), (rows["cost"] / rows["claims"]).to_numpy()

    def loss(values: np.ndarray) -> float:
        rho, shape, (severity, frequency) = *values[:2], values[2:].reshape(2, -1)
        cost = stats.gamma(shape, scale=np.exp(design @ severity) / shape)
        count = stats.poisson(rows["exposure"].to_numpy() * np.exp(design @ frequency))
        scores = stats.norm.isf(np.minimum(count.sf([claims, claims - 1]) / count.sf(0), 1))
        centre = rho * stats.norm.ppf(np.clip(cost.cdf(average), 1e-15, 1 - 1e-15))
        after, before = stats.norm.cdf(scores, centre, np.sqrt(1 - rho**2))
        return -np.sum(cost.logpdf(average) + np.log(np.maximum(after - before, 1e-300)))

    start = np.zeros((2, design.shape[1]))
    start[:, 0] = np.log([average.mean(), claims.mean()])
    bounds = [(-0.9, 0.9), (0.1, 10), *((each - 2, each + 2) for each in start.ravel())]
    return -optimize.minimize(loss, [0, 1, *start.ravel()], bounds=bounds, tol=1e-12).fun


def cells(shared: Path) -> None:
    """All 72 on 56 simulated cells, with up to millions of users each."""
    random = np.random.default_rng(0)
    region, age = np.divmod(np.arange(56), 14)
    exposure = np.round(np.geomspace(3e3, 3e6, 4)[region] * random.uniform(0.3, 2, 56))
    noise = random.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 56).T
    users = random.poisson(exposure * (0.7 + 0.01 * age) * np.exp(0.03 * noise[0]))
    cost = users * 4e5 * np.exp(0.15 * age + 0.1 * region + 0.07 * noise[1])
    columns = {"exposure": exposure, "claims": users, "cost": cost}
    data = {name: name for name in columns} | {"cells": True, "rare_level": 0}
    data["factors"] = {"region": "categorical", "age": "categorical"}
    with tempfile.TemporaryDirectory() as folder:
        data["path"] = f"{folder}/cells.csv"
        pd.DataFrame({"region": region, "age": age, **columns}).to_csv(data["path"], index=False)
        _sweep({"name": "cells", "data": data, "split": {"fraction": 0}, "models": ["copula"]})


def dentistry(shared: Path, benefit: str = "dentistry") -> None:
    """All 72 on a benefit of the health fund, beside the GLM."""
    data = {"claims": f"num_{benefit}", "cost": f"amt_{benefit}"}
    _sweep({"extends": [str(shared / "experiments/euhealth_copula.yaml")], "data": data})


def analysis(shared: Path) -> None:
    dentistry(shared, "analysis")


def _sweep(experiment: dict[str, Any]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "experiment.yaml").write_text(yaml.safe_dump(experiment))
        command = [sys.executable, "-m", "mlpricing"]
        usage = measure([*command, "run", "experiment.yaml", "--out", "out"], folder)
        candidates = pd.read_csv(folder / "out/models/copula/candidates.csv")
        print(f"{usage.seconds:.1f} s, {usage.peak_mb:.0f} MB")
        print(f"{candidates['converged'].sum()} of {len(candidates)} converged")
        print(json.loads((folder / "out/models/copula/fit.json").read_text()))
        print(pd.read_csv(folder / "out/leaderboard.csv").filter(regex="model|premium_deviance"))


def xvcic(shared: Path) -> None:
    """The largest error of the approximate xvCIC, over every pair of true and fitted family."""
    random = np.random.default_rng(0)
    for size in (56, criteria.EXACT_XVCIC_ROWS + 1):
        errors = []
        for true, fitted in itertools.product(FAMILIES.values(), repeat=2):
            a = random.logistic(size=size)
            b = Dependence(true(true.link(true.starts[-2]), 4.0)).draw(a, random)
            ranks = criteria.rank(np.array([a, b]), random)
            copula = criteria.pseudo_fit(ranks, Dependence(fitted(fitted.link(0.0), 4.0)))
            exact = criteria.exact_xvcic(ranks, copula)
            errors.append(abs(criteria.approximate_xvcic(ranks, copula) - exact))
        print(f"{size} rows: median error {np.median(errors):.4f}, largest {max(errors):.4f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fit, cells, dentistry, analysis, xvcic)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--shared", type=Path, default=Path(), help="the folder of public data")
    arguments = parser.parse_args()
    for part in arguments.parts:
        print(f"== {part}")
        parts[part](arguments.shared.resolve())
