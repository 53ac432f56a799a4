"""The copula against the GLM on simulated cells of very unequal size.

python benchmarks/copula_cells.py [--cells 2000] [--seeds 3] [--family gaussian frank]

Cells have from none to about 3,000 claims. Each model is fitted on one draw of them and scored on
ten more. Without `--family`, the copula picks among all 72 candidates.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import mean_tweedie_deviance

import mlpricing

LEVELS = {"region": 10, "age": 12, "plan": 4}


def simulate(size: int, tau: float, seed: int, repeats: int = 1) -> pd.DataFrame:
    """Poisson counts of gamma claims, joined by a Gaussian copula. The cells never change."""
    fixed, random = np.random.default_rng(0), np.random.default_rng(seed)
    cells = pd.DataFrame({name: fixed.integers(count, size=size) for name, count in LEVELS.items()})
    frequency, severity = (
        base * np.exp(sum(fixed.normal(0, 0.2, n)[cells[name]] for name, n in LEVELS.items()))
        for base in (0.5, 200)
    )
    exposure = np.exp(fixed.uniform(np.log(0.5), np.log(3000), size))
    rho = np.sin(np.pi * tau / 2)
    scores = random.multivariate_normal([0, 0], [[1, rho], [rho, 1]], (repeats, size))
    u, v = stats.norm.cdf(np.moveaxis(scores, -1, 0))
    claims = stats.poisson.ppf(v, exposure * frequency)
    cost = stats.gamma.ppf(u, 0.5 * np.maximum(claims, 1)) * severity / 0.5 * (claims > 0)
    cells = pd.concat([cells.astype(str).assign(exposure=exposure)] * repeats, ignore_index=True)
    return cells.assign(claims=claims.ravel(), cost=cost.ravel())


def compare(size: int, tau: float, seed: int, params: dict[str, list[str]]) -> dict[str, object]:
    data = {name: name for name in ("exposure", "claims", "cost")}
    data |= {"cells": True, "rare_level": 0, "factors": dict.fromkeys(LEVELS, "categorical")}
    experiment = {
        "name": "cells",
        "data": data | {"path": simulate(size, tau, seed)},
        "split": {"fraction": 0},
        "tuning": {"trials": 8},
        "models": ["glm", {"estimator": "copula", "params": params}],
    }
    fresh = simulate(size, tau, seed + 1000, repeats=10)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", mlpricing.PricingWarning)
        out = Path(folder, "out")
        mlpricing.run(experiment, out, tracking_uri=f"sqlite:///{folder}/mlflow.db")
        winner = pd.read_csv(out / "models/copula/candidates.csv").iloc[0]
        glm, copula = (
            mean_tweedie_deviance(
                fresh.cost / fresh.exposure,
                mlpricing.load_model(out / "models" / label).predict(fresh).pure_premium,
                sample_weight=fresh.exposure,
                power=1.5,
            )
            for label in ("glm", "copula")
        )
    chosen = winner[["severity", "count", "family", "tau"]].to_dict()
    return {"true_tau": tau, "seed": seed, **chosen, "deviance_over_glm": copula / glm}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tau", type=float, nargs="+", default=[0.0, -0.3])
    parser.add_argument("--family", nargs="+")
    given = parser.parse_args()
    narrowed = {"family": given.family} if given.family else {}
    rows = [
        compare(given.cells, tau, seed, narrowed)
        for tau in given.tau
        for seed in range(1, given.seeds + 1)
    ]
    print(pd.DataFrame(rows).round(4).to_string(index=False))
