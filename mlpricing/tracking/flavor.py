"""The files that make a saved model an MLflow pyfunc model. Writing them needs no MLflow."""

import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from mlpricing.models.saved import CODE, load_for_prices
from mlpricing.scoring import storage
from mlpricing.tracking.serving.answers import SURPRISES
from mlpricing.tracking.serving.archive import write_archive
from mlpricing.tracking.serving.needs import needs_of

MLMODEL = "MLmodel"
EXPERIMENT = "experiment.yaml"
_EXAMPLE, _REQUEST = "input_example.json", "serving_input_example.json"
_REQUIREMENTS, _VIRTUALENV, _CONDA = "requirements.txt", "python_env.yaml", "conda.yaml"
FILES = (MLMODEL, EXPERIMENT, CODE, _EXAMPLE, _REQUEST, _REQUIREMENTS, _VIRTUALENV, _CONDA)

_EXAMPLE_ROWS = 3
# The parameters of a request. MLflow wants a default for each, and these stand for none.
_PARAMS = {
    "on": "",
    "decimal": "",
    "date_order": "",
    "latest_year": 0,
    "quantiles": "",
    "above": "",
}


def write_flavor(folder: Path) -> None:
    """Let MLflow load and serve the model in `folder`, also where mlpricing is not installed.

    Only MLflow runs the code that this adds. mlpricing itself runs nothing that a model holds.
    """
    pricing = storage.saved_task(folder) == "pricing"
    signature, example = _pricing(folder) if pricing else _forecast()
    storage.write_json(folder / _EXAMPLE, example.to_dict("split", index=False))
    storage.write_json(folder / _REQUEST, {"dataframe_records": example.to_dict("records")}, 2)
    needs, python = needs_of(folder), platform.python_version()
    _write_environments(folder, python, sorted(needs.requirements.values()))
    flavors: dict[str, Any] = {
        "python_function": {
            "loader_module": write_archive(folder / CODE, needs),
            "code": CODE,
            "python_version": python,
            "env": {"virtualenv": _VIRTUALENV, "conda": _CONDA},
        }
    }
    if "lightgbm" in needs.requirements:
        # Only this flavor makes MLflow's Dockerfile install OpenMP, which LightGBM needs.
        flavors["lightgbm"] = {"lgb_version": metadata.version("lightgbm")}
    description = {
        "flavors": flavors,
        "mlflow_version": metadata.version("mlflow"),
        "signature": {part: own and json.dumps(own) for part, own in signature.items()},
        "saved_input_example_info": {
            "artifact_path": _EXAMPLE,
            "serving_input_path": _REQUEST,
            "type": "dataframe",
            "pandas_orient": "split",
        },
    }
    _write_yaml(folder / MLMODEL, description)


def name_run(folder: Path, run_id: str) -> None:
    """Make MLflow's copy of a model name the run that logs it."""
    description = yaml.safe_load((folder / MLMODEL).read_bytes())
    _write_yaml(folder / MLMODEL, description | {"run_id": run_id, "artifact_path": "model"})


def _write_environments(folder: Path, python: str, requirements: list[str]) -> None:
    (folder / _REQUIREMENTS).write_text("\n".join([*requirements, ""]), encoding="utf-8")
    _write_yaml(
        folder / _VIRTUALENV,
        {"python": python, "build_dependencies": ["pip"], "dependencies": [f"-r {_REQUIREMENTS}"]},
    )
    packages = [f"python={python}", "pip", {"pip": requirements}]
    _write_yaml(
        folder / _CONDA, {"name": "model", "channels": ["conda-forge"], "dependencies": packages}
    )


def _pricing(folder: Path) -> tuple[dict[str, Any], pd.DataFrame]:
    model = load_for_prices(folder)
    born = {age.name: age.column for age in model.ages if age.name in model.inputs}
    # MLflow refuses whole numbers for `double` and number codes for `string`, so the model checks
    # the types itself.
    inputs = [
        _column(name, "any", name not in (*born, *born.values()))
        for name in dict.fromkeys([*model.inputs, *born.values()])
    ]
    if model.renewal and model.renewal.column not in model.inputs:
        inputs.append(_column(model.renewal.column, "any", required=False))
    params = [
        {"name": name, "type": "long" if none == 0 else "string", "default": none, "shape": None}
        for name, none in _PARAMS.items()
    ]
    outputs = [*(_column(name, "double") for name in model.outputs), _column(SURPRISES, "string")]
    example = model.examples(_EXAMPLE_ROWS)[list(model.inputs)]
    return {"inputs": inputs, "outputs": outputs, "params": params}, example


def _forecast() -> tuple[dict[str, Any], pd.DataFrame]:
    outputs = [_column(name, "string") for name in ("model", "series", "time")]
    outputs += [_column(name, "double") for name in ("forecast", "lower", "upper")]
    inputs = [_column("horizon", "any"), _column("series", "any", required=False)]
    return {"inputs": inputs, "outputs": outputs, "params": None}, pd.DataFrame({"horizon": [1]})


def _column(name: str, kind: str, required: bool = True) -> dict[str, Any]:
    return {"type": kind, "name": name, "required": required}


def _write_yaml(path: Path, content: Any) -> None:
    path.write_text(yaml.safe_dump(content), encoding="utf-8")
