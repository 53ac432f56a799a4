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

import pytest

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
            return f"postgresql://pricing:{PASSWORD}@127.0.0.1:{port}/{name}"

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
