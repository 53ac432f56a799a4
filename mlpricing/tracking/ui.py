"""MLflow's own UI, on loopback only, opened at an experiment's comparison."""

import contextlib
import errno
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
import webbrowser
from typing import Any

from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.comparable import Ranking
from mlpricing.progress import say
from mlpricing.tracking import view
from mlpricing.tracking.entries import PARENT
from mlpricing.tracking.lookup import find_experiment, save_view
from mlpricing.tracking.store import open_client, reaching, resolve_uri

_SECONDS_TO_STOP = 10


def serve_ui(name: str | None, tracking_uri: str | None, port: int, browser: bool = True) -> None:
    """Serve until Ctrl-C. Without a `name`, the experiment is the one that ran last."""
    uri = resolve_uri(tracking_uri)
    url = _comparison(open_client(uri, create=False), uri, name, port)
    if uri.startswith("http"):
        say("This tracking server has a UI of its own.")
        _show(url, browser)
        return
    _check_port(port, url)
    say(f"MLflow is starting at http://{view.HOST}:{port} (Ctrl-C stops it)")
    # The URI goes by the environment, where other users cannot read its password.
    environment = os.environ | {
        "MLFLOW_BACKEND_STORE_URI": uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    command = ["-m", "mlflow", "server", "--host", view.HOST, "--port", str(port), "--workers", "1"]
    options = ["--no-serve-artifacts", "--uvicorn-opts", "--log-level warning"]
    # Standard output holds the link alone.
    server = subprocess.Popen([sys.executable, *command, *options], env=environment, stdout=2)
    try:
        while server.poll() is None and not _answers(port):
            time.sleep(0.2)
        if server.poll() is None:
            _show(url, browser)
        if (status := server.wait()) not in (0, -signal.SIGINT, -signal.SIGTERM):
            raise RunError(f"MLflow's server stopped with status {status}. Its message is above.")
    finally:
        server.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            server.wait(_SECONDS_TO_STOP)


def _comparison(client: Any, uri: str, name: str | None, port: int) -> str:
    """The link. It saves the view anew, since an older release's lacks columns."""
    with reaching(uri):
        found = [find_experiment(client, uri, name)] if name else client.search_experiments()
        places = [experiment.experiment_id for experiment in found]
        latest = places and client.search_runs(places, "metrics.rank > 0", max_results=1)
        if not latest:
            return view.comparison_url(uri, places[0] if places else "0", port)
        info = latest[0].info
        run = latest[0].data
        sweep = client.get_run(run.tags.get(PARENT, info.run_id)).data
        ranking = Ranking.of(run.tags, {"task": "pricing"} | sweep.params)
        # One who may only read the store can still look at it.
        with contextlib.suppress(Exception):
            save_view(client, info.experiment_id, ranking, run.metrics)
    return view.comparison_url(uri, info.experiment_id, port)


def _check_port(port: int, url: str) -> None:
    try:
        socket.create_server((view.HOST, port)).close()
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise InputError(f"--port {port}: {error.strerror}. Name another.") from None
        raise InputError(
            f"port {port} is already in use. Name another, as in --port {port % 65535 + 1}. "
            f"If an earlier `mlpricing ui` serves this store there, open {url}"
        ) from None


def _answers(port: int) -> bool:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        direct.open(f"http://{view.HOST}:{port}/health", timeout=5).close()
    except OSError:
        return False
    return True


def _show(url: str, browser: bool) -> None:
    print(url, flush=True)
    # Without a desktop, Python would start a text browser in this terminal.
    desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & {*os.environ}
    if browser and desktop:
        webbrowser.open(url)
