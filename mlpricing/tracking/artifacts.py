"""A run's files in MLflow: its tables, its pricing matrix for the UI, and its logged model."""

import json
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from mlpricing.scoring.storage import MANIFEST
from mlpricing.scoring.values.spreadsheet_text import unguarded_table
from mlpricing.tracking import flavor
from mlpricing.tracking.entries import flattened
from mlpricing.tracking.framed_report import REPORT, framed

WARNINGS = "warnings.json"
_MATRIX = "pricing_matrix"
# The run's tables that have rows for each model, with the columns that name a row.
_BY_MODEL = {"backtest": ["period"], "segments": ["column", "level"]}


def log_run_files(client: Any, run_id: str, folder: Path, reports: Mapping[str, str]) -> None:
    """Log the files at the top of an output folder, and its plots.

    `reports` are those that its own links to, by their address.
    """
    for path in sorted(folder.iterdir()):
        if path.name == REPORT:
            client.log_text(run_id, framed(path.read_text("utf-8"), reports), REPORT)
        elif path.is_file() and not path.name.startswith("."):
            client.log_artifact(run_id, str(path))
    if (folder / "plots").is_dir():
        client.log_artifacts(run_id, str(folder / "plots"), "plots")


def log_tables(client: Any, run_id: str, saved: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """Log a model's files. MLflow's UI sets `tables` side by side only as its own JSON."""
    for file in sorted(saved.glob("*.*")):
        if file.is_file() and file.name not in (MANIFEST, *flavor.FILES):
            client.log_artifact(run_id, str(file))
    for name, table in tables.items():
        text = table.to_json(orient="split", index=False, double_precision=6)
        client.log_text(run_id, text, f"{name}.json")
    if tables:
        listed = [{"path": f"{name}.json", "type": "table"} for name in tables]
        client.set_tag(run_id, "mlflow.loggedArtifacts", json.dumps(listed))


def tables_of(folder: Path, label: str) -> dict[str, pd.DataFrame]:
    """Read a model's pricing matrix, and its ratios of actual over expected, from a run's folder.

    The UI pairs the rows of two models by the first column, and opens on the second.
    """
    tables = {}
    if (matrix := folder / "models" / label / f"{_MATRIX}.csv").exists():
        factors = matrix_factors(matrix.parent)
        table = _read(matrix, factors)
        names = list(table.columns[: len(factors)])
        cells = [
            ", ".join(f"{name} {level}" for name, level in zip(names, levels, strict=True))
            for levels in table[names].to_numpy()
        ]
        table = table[["pure_premium", *table.columns.drop([*names, "pure_premium"])]]
        table.insert(0, "cell", cells)
        tables[_MATRIX] = table
    for name, keys in _BY_MODEL.items():
        if not (file := folder / f"{name}.csv").exists() or "ratio" not in _header(file):
            continue
        table = _read(file, ["model", *keys])
        table = table[table["model"] == label]
        rows = [" ".join(map(str, each)) for each in table[keys].to_numpy()]
        table = table[["ratio", *table.columns.drop(["model", *keys, "ratio"])]]
        table.insert(0, keys[-1], rows)
        if rows:
            tables[name] = table
    return tables


def matrix_factors(saved: Path) -> list[str]:
    """Name the factors of a model's pricing matrix, if it has one."""
    if not (file := saved / f"{_MATRIX}.csv").exists():
        return []
    header = _header(file)
    return header[: header.index("exposure")]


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
    return str(model_id)


def name_model(client: Any, run_id: str, model_id: str) -> None:
    """Make the run name its logged model."""
    from mlflow.entities import LoggedModelOutput

    client.log_outputs(run_id, [LoggedModelOutput(model_id, 0)])
    client.set_tag(run_id, "model_id", model_id)


def _header(file: Path) -> list[str]:
    return list(pd.read_csv(file, nrows=0))


def _read(file: Path, texts: Sequence[str]) -> pd.DataFrame:
    types = dict.fromkeys(texts, "str")
    return unguarded_table(pd.read_csv(file, dtype=types, keep_default_na=False, na_values=[""]))
