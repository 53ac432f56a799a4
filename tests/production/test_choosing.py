"""Which model `compare` ranks first and `promote` takes: grids, metrics and forecasters."""

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import mlpricing
from mlpricing.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")


@pytest.fixture(scope="module")
def document(simulate, describe, tmp_path_factory):
    file = tmp_path_factory.mktemp("choosing") / "simulated.csv"
    simulate(3000).to_csv(file, index=False)
    return describe(str(file), models=[{"estimator": "glm", "tune": False}], cv={"folds": 2})


# The penalty of 1,000 flattens the effect of age, and the run says so.
@pytest.mark.filterwarnings("ignore:.*That is beyond chance")
def test_a_grid_is_one_run_whose_best_model_is_promoted(document, tracking_uri, tmp_path):
    sweep = {"models.0.params.alpha": [1000.0, 0.001]}
    keys = {"name": "gridded", "metric": "gini", "sweep": sweep}
    result = mlpricing.run(document | keys, tmp_path / "out", workers=1)
    board, table = result.leaderboard, mlpricing.compare("gridded")
    assert table["cv_gini"].tolist() == sorted(board["cv_gini"], reverse=True)
    assert table[["variant", "run_id"]].iloc[0].equals(board[["variant", "run_id"]].iloc[0])
    assert mlpricing.promote("gridded", dry_run=True).run_id == board["run_id"][0]

    other = board.query("model == 'glm'").iloc[1]
    chosen = mlpricing.promote("gridded", "glm", variant=other["variant"], dry_run=True)
    assert chosen.run_id == other["run_id"]
    parent = MlflowClient(tracking_uri).get_run(result.run_id)
    assert parent.data.metrics["cv_gini"] == board["cv_gini"][0]
    assert parent.data.tags["best_run_id"] == board["run_id"][0]

    MlflowClient(tracking_uri).set_terminated(result.run_id, "KILLED")
    with pytest.raises(InputError, match="no finished run"):
        mlpricing.promote("gridded")


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_variants_on_other_folds_have_no_best(document, tmp_path):
    keys = {"name": "apart", "models": ["flat"], "sweep": {"seed": [0, 1]}}
    mlpricing.run(document | keys, tmp_path / "out", workers=1)
    with pytest.raises(InputError, match="Name one with --variant"):
        mlpricing.promote("apart")


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_a_mape_over_other_cells_does_not_compare(document, tmp_path):
    sweep = {"matrix.by": [["sex"], ["sex", "region"]]}
    keys = {"name": "cells", "models": ["flat"], "metric": "mape", "sweep": sweep}
    mlpricing.run(document | keys, tmp_path / "out", workers=1)
    assert mlpricing.compare("cells")["rank"].tolist() == [1, 1]
    with pytest.raises(InputError, match="Name one with --variant"):
        mlpricing.promote("cells")


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_a_mistyped_deductible_is_stopped_by_its_plans_premium(document, tmp_path):
    def run(plans):
        keys = {"name": "planned", "models": ["flat"], "premium": {"plans": plans}, "report": False}
        result = mlpricing.run(document | keys, tmp_path / "out", workers=1)
        return pd.read_csv(result.best / "plans.csv")["commercial_premium"][0]

    before = run({"silver": {"deductible": 500}, "full": {}})
    mlpricing.promote("planned")
    after = run({"silver": {"deductible": 50}})
    checks = {check.name: check for check in mlpricing.promote("planned", dry_run=True).checks}
    assert checks["change"].passed is False
    assert f"silver by {after / before - 1:+.1%}" in checks["change"].detail
    assert checks["plans"].passed is None and "full" in checks["plans"].detail


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_a_lost_region_and_lost_loadings_are_named(document, tmp_path):
    def checks_of(rows, **keys):
        rows.to_csv(tmp_path / "extract.csv", index=False)
        data = document["data"] | {"path": str(tmp_path / "extract.csv")}
        keys |= {"name": "lost", "data": data, "report": False}
        mlpricing.run(document | keys, tmp_path / "out", workers=1)
        return {own.name: own for own in mlpricing.promote("lost", "glm", dry_run=True).checks}

    rows = pd.read_csv(document["data"]["path"])
    premium = {"expenses": 0.1}
    checks_of(rows, premium=premium)
    mlpricing.promote("lost", "glm")
    assert not {"levels", "loadings"} & set(checks_of(rows, premium=premium))
    checks = checks_of(rows[rows["region"] != "town"])
    assert checks["levels"].passed is None and "region is town" in checks["levels"].detail
    assert checks["loadings"].passed is None and "commercial_premium" in checks["loadings"].detail


def test_a_forecaster_in_production_keeps_its_backtest(tracking_uri, tmp_path):
    months = pd.period_range("2018-01", periods=48, freq="M").astype(str)
    noise = np.random.default_rng(0).normal(0, 1, 48)
    simulated = pd.DataFrame({"month": months, "members": 1000 + 20 * np.arange(48) + noise})
    simulated.to_csv(tmp_path / "series.csv", index=False)
    data = {"path": str(tmp_path / "series.csv"), "time": "month", "value": "members"}
    document = {"name": "kept", "task": "forecast", "data": data, "horizon": 3}
    document["models"] = ["drift", "naive"]
    first = mlpricing.run(document, tmp_path / "out", workers=1)
    mlpricing.promote("kept", "drift")
    client = MlflowClient(tracking_uri)
    for run_id in (first.run_id, *first.leaderboard["run_id"]):
        client._tracking_client.store._hard_delete_run(run_id)

    mlpricing.run(document, tmp_path / "out", workers=1)
    accuracy = mlpricing.promote("kept", "naive", dry_run=True).checks[-1]
    assert accuracy.passed is False and "worse beyond sampling noise" in accuracy.detail
    assert mlpricing.promote("kept", "drift").version == 2
