"""A store through ordinary life: moved, copied, renamed, tidied. The data is simulated."""

import contextlib
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import traceback
from pathlib import Path

import psutil
import pytest
from filelock import FileLock
from mlflow import MlflowClient

import mlpricing
from mlpricing.errors import InputError, RunError
from mlpricing.tracking import store

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")

PRODUCTION = "models:/plan@production"
# Each of these means something else in a URI.
AWKWARD = "plan%20b, what if? #2"


@pytest.fixture(scope="module")
def original(simulate, describe, tmp_path_factory):
    """A project with two runs. The first one's `glm` is in production."""
    folder = tmp_path_factory.mktemp("projects") / AWKWARD
    folder.mkdir()
    file = tmp_path_factory.mktemp("data") / "members.csv"
    simulate(3000).to_csv(file, index=False)
    document = describe(str(file), models=[{"estimator": "glm", "tune": False}], cv={"folds": 2})
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.delenv("MLFLOW_TRACKING_URI")
        mlpricing.run(document, "first", workers=1)
        mlpricing.promote("plan", "glm")
        mlpricing.run(document, "second", workers=1)
    return folder, document


@pytest.fixture
def client(original, tmp_path, monkeypatch):
    """Of a copy of that project, which becomes the current folder."""
    monkeypatch.chdir(shutil.copytree(original[0], tmp_path / "copy"))
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    # MLflow remembers each run's folder for as long as the process lives.
    sys.modules["mlflow.tracking._tracking_service.utils"]._artifact_repos_cache.clear()
    uri = store.resolve_uri()
    return MlflowClient(uri, uri)


def files_of(folder):
    return sorted(path.relative_to(folder) for path in folder.rglob("*"))


def prices(model):
    first = mlpricing.load_model("first/models/glm")
    return mlpricing.quote(model, first.examples(5))["pure_premium"].tolist()


def collect_garbage():
    uri = store.resolve_uri()
    words = ["gc", "--backend-store-uri", uri, "--tracking-uri", uri]
    subprocess.run([sys.executable, "-m", "mlflow", *words], check=True, capture_output=True)


def test_the_store_lies_in_the_current_folder_whatever_its_name(original):
    folder, _ = original
    assert [path.name for path in folder.parent.iterdir()] == [AWKWARD]
    assert (folder / "mlruns" / "mlflow.db").is_file()
    assert list((folder / "mlruns" / "artifacts").glob("*/artifacts/report.html"))


def test_a_copied_project_leaves_its_original_alone(original, client):
    before = files_of(original[0])
    mlpricing.run(original[1], "third", workers=1)
    assert mlpricing.promote("plan", "glm").version == 2
    assert mlpricing.rollback("plan").version == 1
    assert files_of(original[0]) == before
    assert client.get_model_version_download_uri("plan", "1").startswith(Path.cwd().as_uri())


def test_a_moved_project_serves_and_writes_nothing_in_its_old_place(client, tmp_path, monkeypatch):
    wanted = prices(PRODUCTION)
    monkeypatch.chdir((tmp_path / "copy").rename(tmp_path / "moved"))
    assert prices(PRODUCTION) == wanted == prices("first/models/glm")
    assert mlpricing.promote("plan", "glm").version == 2
    assert not (tmp_path / "copy").exists()


def test_a_database_that_moved_without_its_files_keeps_finding_them(client):
    shutil.rmtree("mlruns/artifacts")
    assert prices(PRODUCTION) == prices("first/models/glm")


def test_production_outlives_its_run(client):
    run = client.get_run(client.get_model_version("plan", "1").run_id)
    for run_id in (run.info.run_id, run.data.tags["mlflow.parentRunId"]):
        client.delete_run(run_id)
    store.open_client(store.resolve_uri())
    collect_garbage()
    assert not Path("mlruns/artifacts", run.info.run_id, "artifacts", "model").exists()
    assert prices(PRODUCTION) == prices("first/models/glm")
    with pytest.warns(mlpricing.PricingWarning, match="parent run of 1 of the models was deleted"):
        promotion = mlpricing.promote("plan", "glm")
    assert "accuracy" in [check.name for check in promotion.checks]
    assert mlpricing.rollback("plan").version == 1


def test_files_that_are_gone_are_named_as_such(client):
    prices(PRODUCTION)
    shutil.rmtree("mlruns/artifacts/models")
    with pytest.raises(InputError, match="but its files are gone"):
        prices(PRODUCTION)


def test_a_logged_model_is_named_by_its_id(client):
    table = mlpricing.compare("plan")
    model_id = table.query("model == 'glm' and not production")["model_id"].item()
    assert prices(f"models:/{model_id}") == prices("second/models/glm")
    assert mlpricing.promote("plan", f"models:/{model_id}").model == "glm"
    assert model_id in client.get_model_version("plan", "2").source


def test_a_model_that_was_deleted_from_the_models_tab_is_logged_again(client):
    model_id = mlpricing.compare("plan").query("model == 'glm' and not production")["model_id"]
    client.delete_logged_model(model_id.item())
    assert mlpricing.promote("plan", "glm").version == 2
    assert model_id.item() not in client.get_model_version("plan", "2").source
    assert prices(PRODUCTION) == prices("second/models/glm")


def test_tags_can_be_removed(client):
    before = mlpricing.compare("plan")
    for run in client.search_runs([client.get_experiment_by_name("plan").experiment_id]):
        is_model = "rank" in run.data.metrics
        for key in run.data.tags:
            if not key.startswith("mlflow.") and (is_model or "fingerprint" not in key):
                client.delete_tag(run.info.run_id, key)
    assert mlpricing.compare("plan").equals(before)
    assert mlpricing.promote("plan", "glm").version == 2

    first, second = sorted(client.get_registered_model("plan").tags)
    client.delete_registered_model_tag("plan", first)
    assert mlpricing.rollback("plan").version == 1
    client.set_registered_model_tag("plan", second, "edited by hand")
    assert mlpricing.promote("plan", "flat", force=True).version == 3
    assert mlpricing.history("plan")["version"].tolist() == [2, 1, 3]
    assert mlpricing.rollback("plan").version == 1


def test_a_renamed_experiment_is_no_new_one(original, client, tmp_path):
    place = client.get_experiment_by_name("plan").experiment_id
    client.rename_experiment(place, "plan 2026")
    with pytest.raises(RunError, match="made under the name 'plan', which has version 1"):
        mlpricing.promote("plan 2026")
    with pytest.raises(InputError, match="renamed to 'plan 2026'"):
        mlpricing.promote("plan")
    with pytest.warns(mlpricing.PricingWarning, match="flatter"):
        watched = mlpricing.monitor(PRODUCTION, original[1]["data"]["path"], tmp_path / "watch")
    assert client.get_run(watched.run_id).info.experiment_id == place
    client.rename_registered_model("plan", "plan 2026")
    assert mlpricing.promote("plan 2026", "glm").previous == 1


def test_a_deleted_experiment_is_named_as_such(original, client, command):
    client.delete_experiment(client.get_experiment_by_name("plan").experiment_id)
    with pytest.raises(InputError, match="was deleted"):
        mlpricing.run(original[1], "third", workers=1)
    status, _, errors = command("compare", "plan")
    assert status == 2 and "was deleted" in errors
    status, _, errors = command("monitor", PRODUCTION, original[1]["data"]["path"], "--out", "w")
    assert status == 1 and "was deleted" in errors and "The report (0 breaches) is in" in errors
    assert Path("w/report.html").exists()


@pytest.mark.parametrize("name", [".", "..", "..plan"])
def test_a_name_that_cannot_be_registered_is_refused_before_the_run(original, client, name):
    with pytest.raises(InputError, match="cannot register"):
        mlpricing.run(original[1] | {"name": name}, "third", workers=1)
    assert client.get_experiment_by_name(name) is None


def test_a_lock_that_is_never_released_ends_the_wait(client, command, monkeypatch):
    monkeypatch.setattr(store, "_SECONDS_FOR_A_LOCK", 0.1)
    with FileLock(Path("mlruns/mlflow.db.lock").resolve()):
        assert command("promote", "plan", "--model", "glm", "--check")[0] == 0
        status, _, errors = command("promote", "plan", "--model", "glm")
    assert status == 1 and "Waiting for another" in errors and "may be suspended" in errors


def test_a_database_that_cannot_be_opened_says_why_at_once(tmp_path):
    (tmp_path / "mlflow.db").mkdir()
    with pytest.raises(RunError, match="unable to open database file") as raised:
        mlpricing.compare("plan", tracking_uri=f"sqlite:///{tmp_path}/mlflow.db")
    assert isinstance(raised.value.__cause__.__cause__, sqlite3.OperationalError)


def test_a_store_is_closed_between_commands_and_can_be_replaced(client):
    def held():
        return [file for file in psutil.Process().open_files() if str(Path.cwd()) in file.path]

    mlpricing.compare("plan")
    assert not held()
    shutil.rmtree("mlruns")
    fresh = store.open_client(store.resolve_uri())
    assert not held()
    assert fresh.get_experiment_by_name("plan") is None and fresh.create_experiment("new")


@pytest.mark.parametrize("variable", ["ALL_PROXY", "http_proxy"])
def test_a_server_behind_a_proxy_is_left_to_the_proxy(variable, free_port, monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    server = f"http://127.0.0.1:{free_port()}"
    monkeypatch.setenv(variable, f"http://127.0.0.1:{free_port()}")
    store._knock(server)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with pytest.raises(RunError, match="cannot reach"):
        store._knock(server)


def test_an_error_keeps_its_cause_but_no_password():
    uri = "postgresql://ana:" + "hunter2" + "@db/mlflow"
    with (
        pytest.raises(RunError, match="caused by OSError: no space") as raised,
        store.reaching(uri),
    ):
        raise ValueError(f"{uri} refused") from OSError("no space")
    assert "hunter2" not in "".join(traceback.format_exception(raised.value))


def test_ui_says_when_its_port_is_taken(client, command):
    with contextlib.closing(socket.create_server(("127.0.0.1", 0))) as taken:
        port = taken.getsockname()[1]
        status, _, errors = command("ui", "plan", "--port", port)
    assert status == 2 and f"port {port} is already in use" in errors
