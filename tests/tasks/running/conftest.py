"""Real servers on loopback, which the tests start and stop."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import pytest
import yaml

PASSWORD = "hunter2-secret"


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _wait_until(condition, process=None, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited state never came"
        assert process is None or process.poll() is None, "the process ended first"
        time.sleep(0.02)


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="session")
def free_port():
    return _free_port


@pytest.fixture(scope="session")
def wait_until():
    return _wait_until


@pytest.fixture
def start():
    """Starts a command in a process group of its own, and ends the group after the test."""
    started = []

    def begin(*words, port=None, **options):
        environment = os.environ | options.pop("env", {})
        environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
        started.append(
            subprocess.Popen(
                list(map(str, words)), env=environment, start_new_session=True, text=True, **options
            )
        )
        if port:
            _wait_until(lambda: _listens(port), started[-1])
        return started[-1]

    yield begin
    for process in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.fixture
def project(tmp_path, simulated_members, small_experiment):
    """A folder with members.csv and small.yaml, a sweep of several batches of trials."""
    simulated_members().to_csv(tmp_path / "members.csv", index=False)
    experiment = small_experiment(name=tmp_path.name, models=["gbm", "glm"], tuning={"trials": 16})
    (tmp_path / "small.yaml").write_text(yaml.safe_dump(experiment))
    return tmp_path


@pytest.fixture
def start_run(start, project):
    """Starts the project's sweep, and returns once it has finished `batches` batches of trials."""

    def begin(*words, batches=0, out="out"):
        command = [sys.executable, "-m", "mlpricing", "run", "small.yaml", "--out", out, *words]
        process = start(*command, cwd=project, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        journal = project / f".{out}.unfinished/.journal"
        if batches:
            _wait_until(
                lambda: journal.exists() and journal.read_text().count('["search/') >= batches,
                process,
            )
        return process

    return begin


@pytest.fixture(scope="session")
def outcome():
    """What must be the same in two runs: the figures, and every model's matrix."""

    def read(folder):
        board = pd.read_csv(folder / "leaderboard.csv").drop(columns=["run_id", "fit_seconds"])
        matrices = sorted(folder.glob("models/*/pricing_matrix.csv"))
        return board.to_csv(), [path.read_text() for path in matrices]

    return read


@pytest.fixture(scope="session")
def postgres():
    """Makes the URI of a new database in a private PostgreSQL that asks for a password."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    if not found[-1]:
        pytest.skip("PostgreSQL is not installed")
    tools, port = Path(found[-1]).parent, _free_port()
    # PostgreSQL refuses to run as root.
    owner = {"user": "postgres"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if owner:
            shutil.chown(folder, "postgres")

        def tool(name, *words):
            environment = os.environ | {"PGPASSWORD": PASSWORD}
            subprocess.run(
                [tools / name, *words],
                cwd=folder,
                env=environment,
                check=True,
                stdout=subprocess.DEVNULL,
                **owner,
            )

        def database(name):
            tool("createdb", "-h", "127.0.0.1", "-p", str(port), "-U", "pricing", name)
            return f"postgresql+psycopg2://pricing:{PASSWORD}@127.0.0.1:{port}/{name}"

        tool(
            "initdb",
            "-D",
            "data",
            "-U",
            "pricing",
            "-A",
            "scram-sha-256",
            "--pwfile=password",
            "-N",
            "-E",
            "UTF8",
        )
        options = f"-p {port} -h 127.0.0.1 -k {folder} -c fsync=off"
        tool("pg_ctl", "-D", "data", "-o", options, "-l", "log", "-w", "start")
        try:
            yield database
        finally:
            tool("pg_ctl", "-D", "data", "-m", "immediate", "stop")
