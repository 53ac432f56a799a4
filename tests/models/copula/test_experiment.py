import json

import mlflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mlpricing
from mlpricing.models.copula.simulation import JointDraws
from mlpricing.scoring.forms.copula import Candidate, JointFit


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_cells_with_millions_of_users_run_to_files_and_mlflow(known, tmp_path, tracking_uri):
    cells = known.cells(years=2)
    cells.loc[0, ["exposure", "claims", "cost"]] = 1.0, 0.0, 0.0
    factors = {"region": "categorical", "age": "categorical"}
    columns = {name: name for name in ("exposure", "claims", "cost")}
    params = {"severity": "lognormal", "family": ["frank", "clayton"]}
    experiment = {
        "name": "copula-cells",
        "data": {"path": cells, "cells": True, "rare_level": 0, "factors": factors, **columns},
        "split": {"fraction": 0},
        "models": [{"estimator": "copula", "params": params}],
    }
    mlpricing.run(experiment, tmp_path / "out", workers=1)
    folder = tmp_path / "out/models/copula"
    candidates = pd.read_csv(folder / "candidates.csv")
    fit = json.loads((folder / "fit.json").read_text())
    assert candidates.converged.tolist() == [True] * 4
    assert candidates.borda.is_monotonic_increasing
    assert (fit["count"], fit["family"]) == ("negative_binomial", candidates.family[0])
    assert fit["tau"] == pytest.approx(0.39, abs=0.15)
    leaderboard = pd.read_csv(tmp_path / "out/leaderboard.csv", index_col="model")
    assert leaderboard.xvcic["copula"] == pytest.approx(candidates.xvcic[0])

    matrix = pd.read_csv(folder / "pricing_matrix.csv")
    assert_allclose(matrix.median_premium, matrix.pure_premium, rtol=0.02)
    assert matrix.actual_premium.between(matrix.lower_premium, matrix.upper_premium).mean() > 0.9
    assert_allclose(matrix.exposure @ matrix.independent_premium, cells.cost.sum())

    client = mlflow.MlflowClient(tracking_uri)
    runs = client.search_runs([client.get_experiment_by_name("copula-cells").experiment_id])
    trials = [run.data.metrics for run in runs if "rn_pvalue" in run.data.metrics]
    assert_allclose(sorted(each["xvcic"] for each in trials), sorted(candidates.xvcic))


@pytest.mark.parametrize("mean", [3.0, 2e6])
def test_a_cells_simulated_percentiles_match_independent_draws(known, mean):
    shapes = {"log_dispersion": np.log(0.05), "log_size": np.log(20), "dependence": np.log(0.5)}
    values = {name: np.array([value]) for name, value in shapes.items()}
    fit = JointFit(Candidate("gamma", "negative_binomial", "gumbel", 90), values, 0.0, False)
    random = np.random.default_rng(0)
    totals = JointDraws(fit, random).cells(np.ones(1), np.log([mean]), np.ones(1))
    u, v = known.pairs("gumbel", 1.5, 90, 20_000, random)
    costs = known.severity("gamma", 0.05).ppf(u) * known.count("negative_binomial", mean, 20).ppf(v)
    costs /= costs.mean()
    shares = [2.5, 50, 97.5]
    assert_allclose(
        np.percentile(totals, shares), np.percentile(costs, shares), atol=0.2 * costs.std()
    )


@pytest.mark.parametrize("mean", [4.0, 900.0])
def test_simulated_percentiles_narrow_with_the_size_of_the_cell(known, mean):
    shapes = {"log_dispersion": np.log(1e-4), "log_claim_dispersion": np.log(2), "dependence": 0.0}
    values = {name: np.array([value]) for name, value in shapes.items()}
    fit = JointFit(Candidate("gamma", "poisson", "gaussian"), values, 0.0, False)
    random = np.random.default_rng(0)
    totals = JointDraws(fit, random).cells(np.ones(1), np.log([mean]), np.ones(1))
    # A sum of gamma claims, each with a squared coefficient of variation of 2.
    costs = random.gamma(random.poisson(mean, 50_000) / 2, 2) / mean
    shares = [2.5, 50, 97.5]
    assert_allclose(
        np.percentile(totals, shares), np.percentile(costs, shares), atol=0.2 * costs.std()
    )
