"""From a run to a REST call, with real parts. The data is simulated."""

import getpass
import json
import shutil
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

import mlpricing
from mlpricing.errors import RunError
from mlpricing.tracking.production import Registry

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")


@pytest.fixture(scope="module")
def runs(members, describe, tmp_path_factory, tracking_uri):
    """Two runs of the experiment `plan`, which differ in their folds."""
    folder = tmp_path_factory.mktemp("plan")
    members.to_csv(folder / "members.csv", index=False)
    document = describe(
        str(folder / "members.csv"), name="way", models=[{"estimator": "glm", "tune": False}]
    )
    return [
        mlpricing.run(document, folder / f"out{folds}", {"cv.folds": folds}, workers=1)
        for folds in (2, 3)
    ]


@pytest.fixture
def client(runs, tracking_uri):
    client = MlflowClient(tracking_uri, tracking_uri)
    yield client
    if client.search_registered_models("name = 'way'"):
        client.delete_registered_model("way")


def serving(client):
    return client.get_model_version_by_alias("way", "production").run_id


def run_of(result, label):
    return result.leaderboard.set_index("model")["run_id"][label]


def call(address, body):
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(f"{address}/invocations", json.dumps(body).encode(), headers)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
        return json.load(answer)["predictions"]


def test_run_promote_refuse_force_roll_back_serve_call(
    runs, client, members, command, serve, tmp_path
):
    first, second = runs
    assert command("rollback", "way")[0] == 1
    assert command("promote", "way", "--run-id", first.run_id)[0] == 0
    assert serving(client) == run_of(first, "glm")

    status, output, _ = command("promote", "way", "--model", "flat", "--dry-run")
    assert status == 0 and "Total premium" in output and "would refuse" in output
    status, _, errors = command("promote", "way", "--model", "flat", "--check")
    assert status == 1 and "would refuse flat (accuracy)" in errors
    assert command("promote", "way", "--check")[0] == 0
    status, output, errors = command("promote", "way", "--model", "flat")
    assert status == 1 and "Cells that move most" in output and "worse beyond" in errors
    assert len(client.search_model_versions("name = 'way'")) == 1

    assert command("promote", "way")[0] == 0
    assert "already" in command("promote", "way")[1]
    assert command("promote", "way", "--model", "flat", "--force")[0] == 0
    assert serving(client) == run_of(second, "flat")
    for earlier in (second, first):
        assert command("rollback", "way")[0] == 0
        assert serving(client) == run_of(earlier, "glm")
    assert command("rollback", "way")[0] == 1

    moves = mlpricing.history("way")
    assert moves[["action", "version", "gate"]].to_numpy().tolist() == [
        ["promote", 1, "passed"],
        ["promote", 2, "passed"],
        ["promote", 3, "forced"],
        ["rollback", 2, "passed"],
        ["rollback", 1, "passed"],
    ]
    assert set(moves["user"]) == {getpass.getuser()} and moves["time"].is_monotonic_increasing
    output = command("history", "way", "--checks")[1]
    assert run_of(second, "flat") in output and "accuracy FAILED" in output
    records = json.loads(command("history", "way", "--json")[1])
    assert [(each["previous"], each["version"]) for each in records][:2] == [(None, 1), (1, 2)]

    rows = members.head(20)
    wanted = mlpricing.quote(first.best, rows)[["frequency", "severity", "pure_premium"]]
    uri = "models:/way@production"
    assert mlpricing.quote(uri, rows)["pure_premium"].equals(wanted["pure_premium"])
    with serve(["mlflow", "models", "serve", "-m", uri, "--env-manager", "local"], tmp_path) as at:
        answers = call(at, {"dataframe_records": rows.to_dict("records")})
        np.testing.assert_allclose(pd.DataFrame(answers)[list(wanted)], wanted, rtol=1e-9)
        with pytest.raises(urllib.error.HTTPError) as refusal:
            call(at, {"dataframe_records": [{"age": "old", "region": 1, "sex": "F"}]})
        assert (
            refusal.value.code == 400 and "'old' is not a number" in refusal.value.read().decode()
        )


def test_compare_ranks_each_set_of_folds_apart(runs, client, command):
    mlpricing.promote("way", run_id=run_of(runs[0], "glm")[:8])
    with pytest.warns(mlpricing.PricingWarning, match="different data or folds"):
        table = mlpricing.compare("way")
    boards = [runs[1].leaderboard, runs[0].leaderboard]
    for name in ("run_id", "rank", "cv_premium_deviance"):
        assert table[name].tolist() == [value for board in boards for value in board[name]]
    assert table[["data", "folds", "test"]].sum().tolist() == ["AAAA", "AABB", "AAAA"]
    assert table["production"].tolist() == [False, False, True, False]
    status, output, errors = command("compare", "way")
    assert status == 0 and "glm *" in output and "Warning" in errors
    assert json.loads(command("compare", "way", "--json")[1]) == table.to_dict("records")


@pytest.mark.parametrize(
    "step", ["create_model_version", "set_registered_model_tag", "set_registered_model_alias"]
)
def test_a_failure_part_way_leaves_production_as_it_was(runs, client, monkeypatch, step):
    mlpricing.promote("way", run_id=runs[0].run_id)

    def fail(*given, **named):
        raise MlflowException("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(MlflowClient, step, fail)
        with pytest.raises(RunError, match="the disk is full"):
            mlpricing.promote("way")
    assert serving(client) == run_of(runs[0], "glm")
    assert mlpricing.history("way")["version"].tolist() == [1]
    assert len(client.search_model_versions("name = 'way'")) == 1
    version = mlpricing.promote("way").version
    assert mlpricing.rollback("way").version == 1
    assert mlpricing.history("way")["version"].tolist() == [1, version, 1]


def test_moves_by_others_are_noticed(runs, client, tracking_uri):
    mlpricing.promote("way", run_id=runs[0].run_id)
    mlpricing.promote("way")

    def move_by_hand(_):
        client.set_registered_model_alias("way", "production", "1")

    with pytest.raises(RunError, match="meanwhile"):
        mlpricing.promote("way", "flat", force=True, review=move_by_hand)
    assert mlpricing.history("way")["action"].tolist() == ["promote", "promote", "outside"]
    assert len(Registry(client, tracking_uri, "way").standing()) == 1


def test_a_damaged_model_reaches_production_by_no_road(runs, client, command, tmp_path):
    mlpricing.promote("way", run_id=runs[0].run_id)
    mlpricing.promote("way")
    stored = Path(urlsplit(client.get_model_version_download_uri("way", "1")).path)
    state = stored / "estimators" / "0" / "estimator.json"
    shutil.move(state, tmp_path)
    try:
        for words in (
            ["rollback", "way"],
            ["promote", "way", "--run-id", runs[0].run_id, "--force"],
        ):
            status, _, errors = command(*words)
            assert status == 1 and "damaged" in errors
    finally:
        shutil.move(tmp_path / state.name, state)
    assert serving(client) == run_of(runs[1], "glm")


def test_a_release_that_prices_otherwise_fails_the_gate(runs, client, monkeypatch):
    from mlpricing.models.glm.estimator import Glm

    estimate = Glm.estimate
    monkeypatch.setattr(Glm, "estimate", lambda *given: np.multiply(estimate(*given), 1.000001))
    with pytest.raises(RunError, match="check prices"):
        mlpricing.promote("way")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["promote", "wya"], "Did you mean 'way'"),
        (["history", "wya"], "no experiment 'wya'"),
        (["promote", "way", "--model", "gml"], "Did you mean 'glm'"),
        (["promote", "way", "--run-id", "xyz"], "no such finished run"),
        (["promote", "way", "--variant", "a"], "no such variant"),
        (["promote", "way", "--max-change", "0"], "a share above 0"),
        (["promote", "way", "--check", "--force"], "give one"),
        (["ui", "wya"], "Did you mean 'way'"),
        (["quote", "models:/m-0123", "in.csv", "--out", "q.csv"], "is not in MLflow"),
        (["promote", "way", "--data", "absent.csv"], "absent.csv"),
        (["quote", "models:/way@production", "in.csv", "--out", "q.csv"], "is not in MLflow"),
        (["quote", "runs:/0123/model", "in.csv", "--out", "q.csv"], "is not in MLflow"),
    ],
)
def test_bad_names_exit_2(client, command, words, message):
    status, _, errors = command(*words)
    assert status == 2 and message in errors
