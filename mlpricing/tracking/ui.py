"""MLflow's own UI, on loopback only."""

import os
import socket
import sys

from mlpricing.errors import InputError, redact
from mlpricing.progress import say
from mlpricing.tracking.store import resolve_uri, sqlite_file

_HOST = "127.0.0.1"


def serve_ui(tracking_uri: str | None, port: int) -> None:
    """Become the MLflow server, so that Ctrl-C and `kill` reach it."""
    uri = resolve_uri(tracking_uri)
    if uri.startswith("http"):
        say(f"This tracking server has a UI of its own. Open {redact(uri)}")
        return
    if (file := sqlite_file(uri)) and not file.exists():
        raise InputError(f"no MLflow store at {file}. Run an experiment, or give --tracking-uri.")
    with socket.socket() as probe:
        if probe.connect_ex((_HOST, port)) == 0:
            raise InputError(f"--port {port}: it is in use. Name another.")
    say(f"MLflow is starting at http://{_HOST}:{port} (Ctrl-C stops it)")
    # The URI goes by the environment, where other users cannot read its password.
    environment = os.environ | {
        "MLFLOW_BACKEND_STORE_URI": uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    command = ["-m", "mlflow", "server", "--host", _HOST, "--port", str(port), "--workers", "1"]
    options = ["--no-serve-artifacts", "--uvicorn-opts", "--log-level warning"]
    os.execve(sys.executable, [sys.executable, *command, *options], environment)
