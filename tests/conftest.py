import os
from pathlib import Path

import pytest

# Tests run side by side, and contended OpenMP threads are far slower than one.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference values, which is not part of the repository."""
    folder = Path(os.environ.get("MLPRICING_SHARED", ROOT.parent / "shared"))
    if not (folder / "reference").is_dir():
        pytest.skip("no folder of public data and reference values: set MLPRICING_SHARED")
    return folder


@pytest.fixture(scope="session", autouse=True)
def tracking_uri(tmp_path_factory):
    """One real MLflow store for all tests, since creating one takes seconds."""
    uri = f"sqlite:///{tmp_path_factory.mktemp('mlruns')}/mlflow.db"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", uri)
        yield uri
