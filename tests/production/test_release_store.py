"""The store that the first release left, in another folder than its own. The data is simulated."""

import json
import os
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import mlpricing
from mlpricing.tracking.store import resolve_uri

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")

PRODUCTION = "models:/plan@production"


@pytest.fixture(autouse=True)
def plug_in(released_project, monkeypatch):
    monkeypatch.syspath_prepend(released_project)
    monkeypatch.setenv("PYTHONPATH", str(released_project), prepend=os.pathsep)


def released_prices(label):
    return pd.read_csv(f"prices_{label}.csv")["pure_premium"]


def assert_serves(label):
    quoted = mlpricing.quote(PRODUCTION, pd.read_csv("members.csv"))["pure_premium"]
    np.testing.assert_allclose(quoted, released_prices(label), rtol=1e-9)


def test_it_compares_rolls_back_promotes_and_monitors():
    table = mlpricing.compare("plan")
    assert len(table) == 6 and table.query("production")["model"].item() == "ByLevel"
    assert_serves("ByLevel")
    assert mlpricing.rollback("plan").version == 1
    assert_serves("glm")

    promotion = mlpricing.promote("plan", "ByLevel")
    assert [check.name for check in promotion.checks if check.passed] == [
        *("load", "rows", "balance", "accuracy", "change")
    ]
    assert mlpricing.history("plan")["version"].tolist() == [1, 2, 1, 3]
    assert_serves("ByLevel")
    source = MlflowClient(resolve_uri(), resolve_uri()).get_model_version("plan", "3").source
    assert source.startswith(Path("mlruns/artifacts/models").resolve().as_uri())
    with pytest.warns(mlpricing.PricingWarning, match="the rows that the model was fitted on"):
        assert not mlpricing.monitor(PRODUCTION, "members.csv", "watch").breaches


def test_a_new_run_ranks_with_the_old_ones_and_replaces_production():
    mlpricing.run("plan.yaml", "new", workers=1)
    table = mlpricing.compare("plan")
    assert len(table) == 9 and set(table["folds"]) == {"A"}
    assert mlpricing.promote("plan", "glm").version == 3


def test_mlflow_serves_it(serve):
    mlpricing.history("plan")
    body = pd.read_csv("members.csv").head().to_json(orient="records")
    words = ["mlflow", "models", "serve", "-m", PRODUCTION, "--env-manager", "local"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", resolve_uri())
        with serve(words, Path.cwd()) as address:
            request = urllib.request.Request(
                f"{address}/invocations",
                f'{{"dataframe_records": {body}}}'.encode(),
                {"Content-Type": "application/json"},
            )
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as sent:
                answer = pd.DataFrame(json.load(sent)["predictions"])
    np.testing.assert_allclose(answer["pure_premium"], released_prices("ByLevel").head(), rtol=1e-9)
