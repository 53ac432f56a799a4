"""Simulated portfolios, one real sweep of every estimator, and servers on loopback."""

import contextlib
import dataclasses
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
import warnings
from pathlib import Path

import pytest
import yaml

import mlpricing
from mlpricing.config.loading import load_experiment, resolved
from mlpricing.data.database import connect
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.prepare import corrected, prepare
from mlpricing.evaluation.training_record import TrainingRecord
from mlpricing.models.base import PricingEstimator
from mlpricing.models.registry import build_estimator
from mlpricing.models.sample import Sample
from mlpricing.production.stored_model import StoredModel
from mlpricing.scoring.storage import write_json
from mlpricing.tasks.pricing.reading import basis_of, training_on

DATA = {
    "member": "member",
    "period": "year",
    "exposure": "exposure",
    "claims": "claims",
    "cost": "cost",
    "factors": {"region": "categorical", "age": "numeric", "sex": "categorical"},
}
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def simulated(members, **settings):
    rows = simulate_portfolio(Simulation(members=members, **{"trend": 0.0} | settings)).members
    return rows.drop(columns=["true_frequency", "true_severity", "true_premium"])


def experiment(path, data=None, **keys):
    section = {key: value for key, value in (DATA | (data or {})).items() if value is not None}
    return {"name": "plan", "data": {"path": path, **section}, **keys}


@pytest.fixture(scope="session")
def simulate():
    return simulated


@pytest.fixture(scope="session")
def describe():
    return experiment


@pytest.fixture(scope="session")
def fit():
    """A model as `run` fits it, without the folds, the report and MLflow."""

    def fitted(path, estimator="glm", data=None, effects=None, params=None, **keys):
        settings = load_experiment(experiment(path, data, **keys))
        with connect(threads=1) as connection:
            portfolio = read_portfolio(
                connection, settings.data, settings.split.column, settings.carried_columns
            )
            prepared = prepare(connection, settings, portfolio)
            if effects is not None:
                prepared = corrected(prepared, effects, settings)
            rows = prepared.rows if settings.refit else prepared.training
            training = training_on(rows, prepared, settings, [], None)
            record = TrainingRecord(**basis_of(prepared, training, effects))
        own = build_estimator(estimator, params or {}, PricingEstimator)
        own.fit_sample(Sample(training.folding.cells, "total"))
        parts = {"estimators": {"total": own}, "excess": {"total": 1.0}}
        model = dataclasses.replace(training.template, **parts)
        return StoredModel(estimator, model, record, resolved(settings))

    return fitted


@pytest.fixture(scope="session")
def saved():
    """Writes what `fit` gave as a model's folder."""

    def save(fitted, folder):
        fitted.model.save(folder)
        write_json(folder / "basis.json", vars(fitted.record))
        (folder / "experiment.yaml").write_text(yaml.safe_dump(dict(fitted.document)))
        return folder

    return save


@pytest.fixture(scope="session")
def members():
    """Regions are coded as an insurer might, and one is named to test every page."""
    rows = simulated(12_000)
    codes = {"city": "1", "town": "01", "rural": "NA", "remote": "<script>alert(1)</script>"}
    return rows.assign(region=rows["region"].map(codes))


@pytest.fixture(scope="session")
def sweep(members, tmp_path_factory, tracking_uri):
    """Every pricing estimator, in the MLflow experiment `every`."""
    folder = tmp_path_factory.mktemp("every")
    members.to_parquet(folder / "members.parquet")
    choice = {"severity": "gamma", "count": "poisson", "family": "gaussian"}
    copula = {"estimator": "copula", "params": choice}
    tariff = {"estimator": "tariff", "tune": False}
    document = experiment(
        str(folder / "members.parquet"),
        name="every",
        models=["glm", "cart", "gbm", "blend", tariff, copula],
        tuning={"trials": 2},
        cv={"folds": 2},
        matrix={"by": ["region", "sex"]},
        split={"fraction": 0},
        premium={"severity_factors": {"inflation": 0.05}, "margin": 0.02, "expenses": 0.1},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlpricing.PricingWarning)
        return mlpricing.run(document, folder / "out", tracking_uri=tracking_uri, workers=1)


@pytest.fixture(scope="session")
def serve():
    """Start `python -m COMMAND --port N`, wait until it answers, and stop it afterwards."""

    @contextlib.contextmanager
    def serving(command, folder):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        # MLflow starts uvicorn by name.
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        with (folder / "server.log").open("wb") as log:
            server = subprocess.Popen(
                [sys.executable, "-m", *command, "--port", str(port)],
                cwd=folder,
                env=os.environ | {"PATH": path},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            for _ in range(1200):
                assert server.poll() is None, (folder / "server.log").read_text()
                with contextlib.suppress(OSError):
                    DIRECT.open(f"http://127.0.0.1:{port}/health", timeout=5).close()
                    break
                time.sleep(0.25)
            yield f"http://127.0.0.1:{port}"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGTERM)
            server.wait()

    return serving


@pytest.fixture(scope="session")
def team_server(serve, postgres, tmp_path_factory):
    """A tracking server on PostgreSQL that holds the files: its address, and its database's."""
    folder = tmp_path_factory.mktemp("team")
    database = postgres("production")
    words = ["mlflow", "server", "--host", "127.0.0.1", "--workers", "1"]
    words += ["--backend-store-uri", database, "--artifacts-destination", str(folder / "files")]
    with contextlib.ExitStack() as stack:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
            address = stack.enter_context(serve(words, folder))
        yield address, database


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def either_store(request, tracking_uri):
    """Points every command at a SQLite store, and then at a team's server. Gives its database."""
    uri = database = tracking_uri
    if request.param == "postgresql":
        uri, database = request.getfixturevalue("team_server")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", uri)
        patch.setenv("NO_PROXY", "127.0.0.1")
        yield database


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `mlpricing` in this process: its exit status, output and errors."""
    from mlpricing.cli.main import main

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["mlpricing", *map(str, words)])
        handler = signal.getsignal(signal.SIGTERM)
        capsys.readouterr()
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            warnings.simplefilter("always", mlpricing.PricingWarning)
            main()
        signal.signal(signal.SIGTERM, handler)
        return stop.value.code, *capsys.readouterr()

    return run
