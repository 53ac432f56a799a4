"""A small project, and runs of it in processes of their own."""

import subprocess
import sys

import pandas as pd
import pytest
import yaml


@pytest.fixture
def project(tmp_path, simulated_members, small_experiment):
    """A folder with members.csv and small.yaml, a sweep of several batches of trials."""
    simulated_members().to_csv(tmp_path / "members.csv", index=False)
    experiment = small_experiment(name=tmp_path.name, models=["gbm", "glm"], tuning={"trials": 16})
    (tmp_path / "small.yaml").write_text(yaml.safe_dump(experiment))
    return tmp_path


@pytest.fixture
def start_run(start, wait_until, project):
    """Starts the project's sweep, and returns once it has finished `batches` batches of trials."""

    def begin(*words, batches=0, out="out"):
        command = [sys.executable, "-m", "mlpricing", "run", "small.yaml", "--out", out, *words]
        process = start(*command, cwd=project, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        journal = project / f".{out}.unfinished/.journal"
        if batches:
            wait_until(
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
