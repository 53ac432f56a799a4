import os
import shutil
import signal
import sys
import traceback

import optuna
import pandas as pd
import pytest
from mlflow import MlflowClient

import mlpricing
from mlpricing.errors import InputError, RunError


def test_a_dask_cluster_gives_the_local_result_although_a_worker_is_killed(
    project, start, start_run, free_port, outcome, tmp_path_factory
):
    port, away = free_port(), tmp_path_factory.mktemp("away")
    dask, address = [sys.executable, "-m", "dask"], f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start(*dask, "scheduler", "--port", port, *local, port=port, cwd=away)

    def worker():
        environment = {"MLFLOW_TRACKING_URI": "sqlite:///must-stay-unused.db"}
        words = ["worker", address, "--nthreads", "1", "--no-nanny", *local]
        return start(*dask, *words, cwd=away, env=environment)

    expected = outcome(mlpricing.run(project / "small.yaml", project / "local", workers=1).folder)
    first = worker()
    process = start_run("--scheduler", address, batches=1)
    # From here on no process can read the file, and the only worker that had the cells dies.
    (project / "members.csv").unlink()
    os.killpg(first.pid, signal.SIGKILL)
    worker()
    errors = process.communicate(timeout=500)[1]
    assert process.returncode == 0, errors
    assert outcome(project / "out") == expected
    assert not (away / "must-stay-unused.db").exists()


def test_a_scheduler_that_is_down_is_named(project, free_port, monkeypatch):
    monkeypatch.setattr("mlpricing.evaluation.workers.cluster._SECONDS_TO_CONNECT", 1)
    with pytest.raises(RunError, match="--scheduler: cannot reach"):
        mlpricing.run(project / "small.yaml", project / "out", scheduler=f"127.0.0.1:{free_port()}")


@pytest.mark.parametrize("scheme", ["http", "postgresql+psycopg2"])
def test_a_tracking_server_that_is_down_stops_the_run_before_any_fit(
    project, command, free_port, scheme
):
    uri = f"{scheme}://ana:p4ss-w0rd@127.0.0.1:{free_port()}/mlflow"
    done = command("run", "small.yaml", "--out", "out", "--tracking-uri", uri, cwd=project)
    assert (done.returncode, "cannot reach the tracking server" in done.stderr) == (1, True)
    assert "Fitted" not in done.stderr
    assert "p4ss" not in done.stderr + done.stdout


def test_a_refused_login_is_named_at_once(postgres):
    uri = postgres("refusing").replace("hunter2", "mistyped")
    with pytest.raises(RunError, match="password authentication failed") as raised:
        mlpricing.compare("plan", tracking_uri=uri)
    assert "mistyped" not in "".join(traceback.format_exception(raised.value))


@pytest.mark.filterwarnings("ignore:.*outside the training range")
def test_a_team_server_on_postgresql_from_an_outage_to_a_promotion(
    project, root, postgres, start, start_run, command, free_port
):
    port, studies = free_port(), postgres("optuna")
    uri, password = f"http://127.0.0.1:{port}", studies.split(":")[2].partition("@")[0]
    settings = {
        "MLFLOW_BACKEND_STORE_URI": postgres("mlflow"),
        "ARTIFACTS": str(project / "served"),
    }
    settings |= {"PORT": str(port), "WORKERS": "1"}
    words = ["--tracking-uri", uri, "--set", f"tuning.storage={studies}", "--workers", "1"]

    server = start(root / "conf/mlflow-server.sh", port=port, env=settings, cwd=project)
    process = start_run(*words, batches=1)
    os.killpg(server.pid, signal.SIGKILL)
    said = process.communicate(timeout=500)[1]
    assert (process.returncode, "--resume" in said) == (1, True), said
    kept = pd.read_csv(project / "out/leaderboard.csv")
    assert kept["run_id"].isna().all()

    start(root / "conf/mlflow-server.sh", port=port, env=settings, cwd=project)
    done = command("run", "small.yaml", "--out", "out", "--resume", *words, cwd=project)
    assert done.returncode == 0, done.stderr
    board, client = pd.read_csv(project / "out/leaderboard.csv"), MlflowClient(uri)
    pd.testing.assert_series_equal(board["cv_premium_deviance"], kept["cv_premium_deviance"])
    runs = client.search_runs([client.get_experiment_by_name(project.name).experiment_id])
    assert len(runs) == 1 + 3 + 32
    assert [study.n_trials for study in optuna.get_all_study_summaries(studies)] == [16, 16]

    promoted = command("promote", project.name, "--tracking-uri", uri, cwd=project)
    assert promoted.returncode == 0, promoted.stderr
    production = mlpricing.load_model(f"models:/{project.name}@production", tracking_uri=uri)
    best = mlpricing.load_model(project / "out/models" / board["model"][0])
    pd.testing.assert_frame_equal(
        production.predict(best.examples()), best.predict(best.examples())
    )

    by_id = mlpricing.compare(project.name, tracking_uri=uri).query("production")["model_id"].item()
    assert mlpricing.quote(f"models:/{by_id}", best.examples(), tracking_uri=uri).equals(
        mlpricing.quote(best, best.examples())
    )
    assert f"{uri}/#/experiments/" in done.stdout

    client.delete_run(board["run_id"][0])
    store = ["--backend-store-uri", settings["MLFLOW_BACKEND_STORE_URI"], "--tracking-uri", uri]
    assert start(sys.executable, "-m", "mlflow", "gc", *store, cwd=project).wait() == 0
    with pytest.raises(InputError, match="is not in MLflow"):
        mlpricing.load_model(f"runs:/{board['run_id'][0]}/model", tracking_uri=uri)
    second = mlpricing.promote(project.name, force=True, tracking_uri=uri)
    assert (second.version, second.impact is not None) == (2, True)
    assert mlpricing.rollback(project.name, tracking_uri=uri).version == 1
    shutil.rmtree(next((project / "served").glob(f"*/models/{by_id}")))
    with pytest.raises(InputError, match="its files are gone"):
        mlpricing.load_model(f"models:/{by_id}", tracking_uri=uri)

    written = [
        path for name in ("out", "served") for path in (project / name).rglob("*") if path.is_file()
    ]
    assert any(path.name == "report.html" and "served" in path.parts for path in written)
    assert not [path for path in written if password.encode() in path.read_bytes()]
    shown = [said, done.stdout, done.stderr, promoted.stdout, promoted.stderr]
    assert password not in str([*shown, *(run.to_dictionary() for run in runs)])
