"""A call of `monitor` as a run in its model's experiment."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from mlpricing.tracking import view
from mlpricing.tracking.artifacts import log_run_files
from mlpricing.tracking.entries import KIND, create_run, figures, log
from mlpricing.tracking.fetching import unless_absent
from mlpricing.tracking.flavor import MLMODEL
from mlpricing.tracking.store import experiment_id, open_client, reaching


def logged_run(folder: Path) -> str | None:
    """The run of a model that came from MLflow."""
    file = folder / MLMODEL
    return yaml.safe_load(file.read_bytes()).get("run_id") if file.is_file() else None


def log_monitoring(
    uri: str,
    name: str,
    model_run: str | None,
    settings: Mapping[str, Any],
    metrics: Mapping[str, float],
    folder: Path,
    notes: Sequence[str],
) -> str:
    """Log a run in the experiment `name`, or in that of `model_run`, which survives a renaming."""
    client = open_client(uri)
    with reaching(uri):
        with unless_absent():
            if model_run:
                name = client.get_experiment(client.get_run(model_run).info.experiment_id).name
        title = f"monitor {time.strftime('%Y-%m-%d %H:%M:%S')}"
        run_id = create_run(client, experiment_id(client, uri, name), title, {KIND: "monitor"})
        status = "FAILED"
        try:
            log(client, run_id, figures(metrics), settings, {view.DESCRIPTION: view.quoted(notes)})
            log_run_files(client, run_id, folder, {})
            status = "FINISHED"
        finally:
            client.set_terminated(run_id, status)
    return run_id
