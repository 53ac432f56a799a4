import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

# Tests run side by side, and contended OpenMP threads are far slower than one.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")

pytest_plugins = ["servers"]

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("MLPRICING_SHARED", ROOT.parent / "shared"))


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference values, which is not part of the repository."""
    if not SHARED.is_dir():
        pytest.skip("no folder of public data and reference values: set MLPRICING_SHARED")
    return SHARED


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """With the public data at hand, a test that skips for want of it has lost its way."""
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and SHARED.is_dir():
        reason = report.longrepr[2]
        if "shared" in reason.casefold() or "public data" in reason:
            report.outcome, report.longrepr = "failed", f"{SHARED} is there, yet: {reason}"
    return report


@pytest.fixture(scope="session", autouse=True)
def tracking_uri(tmp_path_factory):
    """One real MLflow store for all tests, since creating one takes seconds."""
    uri = f"sqlite:///{tmp_path_factory.mktemp('mlruns')}/mlflow.db"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", uri)
        yield uri


def _unpacked(release, folder, monkeypatch):
    """Enter a release's project, in another folder than it was made in."""
    with tarfile.open(ROOT / "tests/fixtures" / release / "project.tar.xz") as packed:
        packed.extractall(folder, filter="data")
    monkeypatch.chdir(folder / "plan")
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    return folder / "plan"


@pytest.fixture
def released_project(tmp_path, monkeypatch):
    """The project of fixtures/write_project.py."""
    yield _unpacked("release_1", tmp_path, monkeypatch)
    sys.modules.pop("by_level", None)


@pytest.fixture
def second_project(tmp_path, monkeypatch):
    """The project of fixtures/release_2/write_project.py."""
    return _unpacked("release_2", tmp_path, monkeypatch)


@pytest.fixture(scope="session")
def simulated_members():
    """Makes simulated years of members, with their true premium and a `set` of train or test."""
    import numpy as np
    import pandas as pd

    def make(members=1500, years=2, seed=0):
        chance = np.random.default_rng(seed)
        rows = pd.DataFrame(
            {
                "id": np.arange(members),
                "age": chance.uniform(18, 80, members).round(2),
                "region": chance.choice(["north", "south", "east"], members, p=[0.5, 0.3, 0.2]),
                "sex": chance.choice(["F", "M"], members),
            }
        ).merge(pd.DataFrame({"year": 2020 + np.arange(years)}), how="cross")
        rows["years"] = chance.uniform(0.1, 1, len(rows)).round(3)
        young_woman = (rows["sex"] == "F") & (rows["age"] < 40)
        frequency = np.exp(
            0.02 * (rows["age"] - 50) + 0.4 * (rows["region"] == "south") + young_woman
        )
        severity = 100 * np.exp(0.3 * (rows["region"] == "east"))
        rows["visits"] = chance.poisson(frequency * rows["years"])
        rows["paid"] = chance.gamma(2.0 * rows["visits"], severity / 2).round(2)
        rows["truth"] = frequency * severity
        rows["set"] = np.where(rows["id"] % 5 == 0, "test", "train")
        return rows

    return make


@pytest.fixture(scope="session")
def small_experiment():
    """Makes an experiment for `simulated_members`, with any top-level keys replaced."""

    def make(path="members.csv", **keys):
        data = {"path": str(path), "member": "id", "period": "year", "exposure": "years"}
        data |= {"claims": "visits", "cost": "paid"}
        data["factors"] = {"region": "categorical", "age": "numeric", "sex": "categorical"}
        return {
            "name": "small",
            "data": data | keys.pop("data", {}),
            "split": {"column": "set", "test": "test"},
            "cv": {"folds": 3},
            "tuning": {"trials": 2},
            "models": ["glm"],
        } | keys

    return make


@pytest.fixture(scope="session")
def command():
    """Runs `mlpricing` as a user does, in a process of its own."""

    def run(*words, cwd=None, **options):
        return subprocess.run(
            [sys.executable, "-m", "mlpricing", *map(str, words)],
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=600,
            **options,
        )

    return run
