"""A promoted `gbm` on a machine without mlpricing: the size of its environment, and its prices.

The model is fitted to simulated members and promoted. MLflow then serves it twice: from a new
virtual environment with only the model's requirements, and through its own manager `uv`. The
baseline is the environment that this script runs in. It needs uv and a package index.

    python benchmarks/travel.py
"""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import mlpricing
from mlpricing.data.simulation import Simulation, simulate_portfolio

FACTORS = {"region": "categorical", "age": "numeric", "sex": "categorical"}
URI = "models:/travel@production"
TOOLS = Path(sys.executable).parent
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def promoted() -> pd.DataFrame:
    rows = simulate_portfolio(Simulation(members=6000)).members
    data = {name: name for name in ("member", "exposure", "claims", "cost")}
    data |= {"path": rows, "factors": FACTORS}
    models = [{"estimator": "gbm", "tune": False}]
    mlpricing.run({"name": "travel", "data": data, "models": models}, "out", workers=1)
    mlpricing.promote("travel", "gbm")
    return rows[list(FACTORS)]


def environment(tools: Path) -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return kept | {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"}


def call(*words: object) -> None:
    subprocess.run([*map(str, words)], env=environment(TOOLS), check=True, capture_output=True)


def megabytes(folder: Path) -> float:
    return sum(path.lstat().st_size for path in folder.rglob("*")) / 1e6


@contextlib.contextmanager
def served(tools: Path, model: str, manager: str) -> Iterator[str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    words = ["models", "serve", "-m", model, "--env-manager", manager, "--port", str(port)]
    with Path("server.log").open("wb") as log:
        server = subprocess.Popen(
            [tools / "mlflow", *words],
            env=environment(tools),
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        while server.poll() is None:
            with contextlib.suppress(OSError):
                DIRECT.open(f"http://127.0.0.1:{port}/health", timeout=5).close()
                break
            time.sleep(0.5)
        else:
            sys.exit(Path("server.log").read_text())
        yield f"http://127.0.0.1:{port}/invocations"
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGTERM)
        server.wait()


def largest_gap(address: str, rows: pd.DataFrame, wanted: pd.DataFrame) -> float:
    bodies = {
        "text/csv": rows.to_csv(index=False),
        "application/json": json.dumps({"dataframe_records": rows.to_dict("records")}),
    }
    gaps = []
    for kind, body in bodies.items():
        request = urllib.request.Request(address, body.encode(), {"Content-Type": kind})
        with DIRECT.open(request) as answer:
            found = pd.DataFrame(json.load(answer)["predictions"])[list(wanted)]
        gaps.append(np.abs(found.to_numpy() / wanted.to_numpy() - 1).max())
    return max(gaps)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{scratch}/mlruns/mlflow.db"
        os.environ["MLFLOW_ENV_ROOT"] = f"{scratch}/managed"
        rows = promoted()
        wanted = mlpricing.load_model(URI).predict(rows)
        call("mlflow", "models", "generate-dockerfile", "-m", URI, "-d", "image")
        print(Path("image/Dockerfile").read_text())
        (model,) = (path.parent for path in Path("image").rglob("MLmodel"))

        new = Path(scratch, "new")
        call("uv", "venv", "--python", sys.executable, new)
        requirements = model / "requirements.txt"
        call("uv", "pip", "install", "--compile-bytecode", "--python", new, "-r", requirements)
        print(f"requirements: {' '.join(requirements.read_text().split())}")
        print(f"{megabytes(new):,.0f} MB, beside {megabytes(TOOLS.parent):,.0f} MB for this one")
        for title, *how in (
            ("the new environment", new / "bin", str(model), "local"),
            ("--env-manager uv", TOOLS, URI, "uv"),
        ):
            with served(*how) as address:
                gap = largest_gap(address, rows, wanted)
            print(f"{title}: {len(rows):,} rows as CSV and as JSON, largest relative gap {gap:.1e}")


if __name__ == "__main__":
    main()
