"""A run's files in MLflow: its tables, its pricing matrix for the UI, and its logged model."""

import json
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from mlpricing.scoring.storage import MANIFEST
from mlpricing.scoring.values.spreadsheet_text import unguarded_table
from mlpricing.tracking import flavor
from mlpricing.tracking.entries import flattened

_MATRIX = "pricing_matrix"


def log_run_files(client: Any, run_id: str, folder: Path) -> None:
    """The files at the top of an output folder, and its plots."""
    for path in sorted(folder.iterdir()):
        if path.is_file() and not path.name.startswith("."):
            client.log_artifact(run_id, str(path))
    if (folder / "plots").is_dir():
        client.log_artifacts(run_id, str(folder / "plots"), "plots")


def log_tables(client: Any, run_id: str, saved: Path) -> None:
    """A model's tables. MLflow's UI sets tables side by side only when they are its own JSON."""
    for file in sorted(saved.glob("*.*")):
        if file.is_file() and file.name not in (MANIFEST, *flavor.FILES):
            client.log_artifact(run_id, str(file))
    if (matrix := saved / f"{_MATRIX}.csv").exists():
        client.log_text(run_id, _matrix_json(matrix), f"{_MATRIX}.json")
        tables = json.dumps([{"path": f"{_MATRIX}.json", "type": "table"}])
        client.set_tag(run_id, "mlflow.loggedArtifacts", tables)


@contextmanager
def copy_for_mlflow(saved: Path, run_id: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="mlpricing-") as scratch:
        copy = shutil.copytree(saved, Path(scratch, "model"))
        flavor.name_run(copy, run_id)
        yield copy


def log_model(
    client: Any,
    experiment_id: str,
    run_id: str,
    folder: Path,
    params: Mapping[str, Any],
    tags: Mapping[str, str],
) -> str:
    """Make the model in `folder` a logged model, whose files outlive its run. Its id.

    `tags` are its run's.
    """
    from mlflow.entities import LoggedModelOutput

    name = re.sub(r"""[/:.%"']""", "_", tags["model"])
    kept = {key: value for key, value in tags.items() if not key.startswith("mlflow.")}
    kept |= {key: value for key, value in tags.items() if key.startswith("mlflow.source.")}
    model_id = client.create_logged_model(
        experiment_id, name, run_id, kept, flattened(params), tags.get("task")
    ).model_id
    file = folder / flavor.MLMODEL
    description = yaml.safe_load(file.read_bytes()) | {"model_id": model_id}
    file.write_text(yaml.safe_dump(description), encoding="utf-8")
    client.log_model_artifacts(model_id, str(folder))
    client.finalize_logged_model(model_id, "READY")
    client.log_outputs(run_id, [LoggedModelOutput(model_id, 0)])
    client.set_tag(run_id, "model_id", model_id)
    return str(model_id)


def _matrix_json(file: Path) -> str:
    """The matrix with one column, `cell`, in place of the factors."""
    header = list(pd.read_csv(file, nrows=0))
    factors = header[: header.index("exposure")]
    texts = dict.fromkeys(factors, "str")
    table = unguarded_table(pd.read_csv(file, dtype=texts, keep_default_na=False, na_values=[""]))
    factors = list(table.columns[: len(factors)])
    cells = [
        ", ".join(f"{name} {level}" for name, level in zip(factors, levels, strict=True))
        for levels in table[factors].to_numpy()
    ]
    # The UI pairs rows by the first column, and opens on the second.
    table = table[["pure_premium", *table.columns.drop([*factors, "pure_premium"])]]
    table.insert(0, "cell", cells)
    return table.to_json(orient="split", index=False, double_precision=6)
