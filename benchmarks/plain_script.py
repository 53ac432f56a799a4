"""The baseline: pricing as a practitioner would script it, without mlpricing.

    python benchmarks/plain_script.py EXPERIMENT.yaml {glm,lightgbm} PREDICTIONS.parquet

`glm` is glum on cubic splines. `lightgbm` tunes a Poisson and a gamma booster with Optuna and
`lightgbm.cv`, using the experiment's trials and folds and every core. Both fit on member rows
and write the test rows' frequency and severity.
"""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml


@dataclass(frozen=True)
class Target:
    """One half of the premium, on the training rows that inform it."""

    family: str
    rows: pd.DataFrame
    value: pd.Series
    weight: pd.Series


def read(path: Path) -> tuple[dict[str, Any], pd.DataFrame, pd.Series]:
    """The experiment, its rows with exposure, and which of them are test rows."""
    experiment = yaml.safe_load(path.read_text())
    data, split = experiment["data"], experiment["split"]
    source = path.parent / data["path"]
    table = pd.read_parquet(source) if source.suffix == ".parquet" else pd.read_csv(source)
    table = table.loc[table[data["exposure"]] > 0].reset_index(drop=True)
    for name, kind in data["factors"].items():
        if kind == "categorical":
            table[name] = table[name].astype("category")
    return experiment, table, table[split["column"]] == split["test"]


def targets(data: dict[str, Any], train: pd.DataFrame) -> dict[str, Target]:
    exposure, claims, cost = data["exposure"], data["claims"], data["cost"]
    paid = train.loc[(train[claims] > 0) & (train[cost] > 0)]
    return {
        "frequency": Target("poisson", train, train[claims] / train[exposure], train[exposure]),
        "severity": Target("gamma", paid, paid[cost] / paid[claims], paid[claims]),
    }


def spline_glm(experiment: dict[str, Any], target: Target, table: pd.DataFrame) -> np.ndarray:
    from glum import GeneralizedLinearRegressor
    from sklearn.preprocessing import SplineTransformer

    kinds = experiment["data"]["factors"]
    numbers = [name for name, kind in kinds.items() if kind == "numeric"]
    train = table.loc[table[experiment["split"]["column"]] != experiment["split"]["test"], numbers]
    splines = SplineTransformer(n_knots=5, include_bias=False).set_output(transform="pandas")
    splines.fit(train.fillna(train.median()))
    design = pd.concat(
        [
            table[[name for name in kinds if name not in numbers]],
            splines.transform(table[numbers].fillna(train.median())),
        ],
        axis=1,
    )
    glm = GeneralizedLinearRegressor(family=target.family, link="log", alpha=1e-6, drop_first=True)
    glm.fit(design.loc[target.rows.index], target.value, sample_weight=target.weight)
    return np.asarray(glm.predict(design))


def tuned_lightgbm(experiment: dict[str, Any], target: Target, table: pd.DataFrame) -> np.ndarray:
    import lightgbm
    import optuna
    from sklearn.model_selection import GroupKFold, KFold

    names, member = list(experiment["data"]["factors"]), experiment["data"].get("member")
    count = experiment["cv"]["folds"]
    splitter = GroupKFold(count) if member else KFold(count, shuffle=True, random_state=0)
    folds = list(splitter.split(target.rows, groups=target.rows[member] if member else None))
    common = {
        "objective": target.family,
        "learning_rate": 0.05,
        "bagging_freq": 1,
        "seed": 0,
        "verbose": -1,
    }

    def dataset() -> lightgbm.Dataset:
        return lightgbm.Dataset(target.rows[names], target.value, weight=target.weight)

    def held_out_loss(trial: optuna.Trial) -> float:
        drawn = {
            "num_leaves": trial.suggest_int("num_leaves", 2, 64, log=True),
            "min_data_in_leaf": trial.suggest_int("min_data_in_leaf", 20, 2000, log=True),
            "feature_fraction": trial.suggest_float("feature_fraction", 0.4, 1.0),
            "bagging_fraction": trial.suggest_float("bagging_fraction", 0.5, 1.0),
            "lambda_l2": trial.suggest_float("lambda_l2", 0.001, 100.0, log=True),
        }
        history = lightgbm.cv(
            {**common, **drawn},
            dataset(),
            num_boost_round=1500,
            folds=folds,
            callbacks=[lightgbm.early_stopping(30, verbose=False)],
        )
        losses: Any = history[f"valid {target.family}-mean"]
        trial.set_user_attr("trees", len(losses))
        return float(losses[-1])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(held_out_loss, n_trials=experiment["tuning"]["trials"])
    best = study.best_trial
    booster = lightgbm.train({**common, **best.params}, dataset(), best.user_attrs["trees"])
    return np.asarray(booster.predict(table[names]))


def main(path: str, method: str, out: str) -> None:
    experiment, table, is_test = read(Path(path))
    fit = {"glm": spline_glm, "lightgbm": tuned_lightgbm}[method]
    halves = targets(experiment["data"], table.loc[~is_test])
    prices = pd.DataFrame({name: fit(experiment, half, table) for name, half in halves.items()})
    prices.loc[is_test].to_parquet(out)


if __name__ == "__main__":
    main(*sys.argv[1:])
