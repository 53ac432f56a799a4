"""A saved model in MLflow."""

from pathlib import Path
from typing import Any

from mlpricing.tracking.records import ModelRecord


def log_model(
    client: Any, experiment_id: str, run_id: str, folder: Path, record: ModelRecord
) -> None:
    client.log_artifacts(run_id, str(folder), "model")
