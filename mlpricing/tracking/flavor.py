"""The files that make a saved model an MLflow pyfunc model. Writing them needs no MLflow."""

import json
import platform
import re
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from mlpricing import __version__
from mlpricing.models.registry import ENTRY_POINTS
from mlpricing.scoring import storage

MLMODEL = "MLmodel"
EXPERIMENT = "experiment.yaml"
_EXAMPLE, _REQUEST = "input_example.json", "serving_input_example.json"
_REQUIREMENTS, _ENVIRONMENT = "requirements.txt", "python_env.yaml"
FILES = (MLMODEL, EXPERIMENT, _EXAMPLE, _REQUEST, _REQUIREMENTS, _ENVIRONMENT)

_LOADER = "mlpricing.tracking.served"
_GUIDE = "mlpricing_loader"
_GUIDE_CODE = f'''"""Hands the model to mlpricing, or says how to install it."""

from importlib.util import find_spec
from pathlib import Path


def _load_pyfunc(folder):
    if find_spec("mlpricing") is None:
        raise ModuleNotFoundError(
            "This model needs the package mlpricing. Install it with: "
            f'pip install -r "{{Path(folder, "{_REQUIREMENTS}")}}"',
            name="mlpricing",
        )
    from {_LOADER} import _load_pyfunc

    return _load_pyfunc(folder)
'''
_EXAMPLE_ROWS = 3


def write_flavor(folder: Path, estimator: str) -> None:
    """Let `mlflow.pyfunc.load_model` take the saved model in `folder`."""
    pricing = storage.saved_task(folder) == "pricing"
    signature, example = _pricing(folder) if pricing else _forecast(folder)
    table = example.to_dict("split", index=False)
    storage.write_json(folder / _EXAMPLE, table)
    storage.write_json(folder / _REQUEST, {"dataframe_records": example.to_dict("records")}, 2)
    lines = "".join(f"{line}\n" for line in _requirements(estimator))
    (folder / _REQUIREMENTS).write_text(lines, encoding="utf-8")
    python = platform.python_version()
    _write_yaml(
        folder / _ENVIRONMENT,
        {"python": python, "build_dependencies": ["pip"], "dependencies": [f"-r {_REQUIREMENTS}"]},
    )
    flavor = {
        "loader_module": _LOADER,
        "python_version": python,
        "env": {"virtualenv": _ENVIRONMENT},
    }
    description = {
        "flavors": {"python_function": flavor},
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


def add_guide(folder: Path, run_id: str) -> None:
    """Make MLflow's copy of a model say how to install mlpricing where it is missing.

    Only MLflow runs this code. mlpricing itself runs nothing that a model holds.
    """
    (folder / "code").mkdir()
    (folder / "code" / f"{_GUIDE}.py").write_text(_GUIDE_CODE, encoding="utf-8")
    description = yaml.safe_load((folder / MLMODEL).read_bytes())
    description["flavors"]["python_function"] |= {"loader_module": _GUIDE, "code": "code"}
    _write_yaml(folder / MLMODEL, description | {"run_id": run_id, "artifact_path": "model"})


def _pricing(folder: Path) -> tuple[dict[str, Any], pd.DataFrame]:
    from mlpricing.models.saved import load_pricing

    model = load_pricing(folder)
    born = [str(birth["column"]) for birth in model.births.values()]
    # MLflow refuses whole numbers for `double` and number codes for `string`, so the model checks
    # the types itself.
    inputs = [
        _column(name, "any", name not in model.births and name not in born)
        for name in dict.fromkeys([*model.inputs, *born])
    ]
    day = [{"name": "on", "type": "string", "default": "", "shape": None}]
    outputs = [_column(name, "double") for name in model.outputs]
    example = model.examples(_EXAMPLE_ROWS)
    return {"inputs": inputs, "outputs": outputs, "params": day if born else None}, example


def _forecast(folder: Path) -> tuple[dict[str, Any], pd.DataFrame]:
    outputs = [_column(name, "string") for name in ("model", "series", "time")]
    outputs += [_column(name, "double") for name in ("forecast", "lower", "upper")]
    inputs = [_column("horizon", "any"), _column("series", "any", required=False)]
    return {"inputs": inputs, "outputs": outputs, "params": None}, pd.DataFrame({"horizon": [1]})


def _column(name: str, kind: str, required: bool = True) -> dict[str, Any]:
    return {"type": kind, "name": name, "required": required}


@cache
def _requirements(estimator: str) -> list[str]:
    plugins = metadata.entry_points(group=ENTRY_POINTS, name=estimator)
    names = ["mlpricing", "mlflow", *(point.dist.name for point in plugins if point.dist)]
    return [_requirement(name) for name in dict.fromkeys(names)]


def _requirement(name: str) -> str:
    """The package as it was installed: an index may hold another one of the same name."""
    try:
        package = metadata.distribution(name)
    except metadata.PackageNotFoundError:
        return f"{name}=={__version__}"
    origin = json.loads(package.read_text("direct_url.json") or "{}")
    if not origin:
        return f"{name}=={package.version}"
    url = re.sub(r"^(https?://)[^/]*@", r"\1", origin["url"])
    if source := origin.get("vcs_info"):
        url = f"{source['vcs']}+{url}@{source['commit_id']}"
    return f"{name} @ {url}"


def _write_yaml(path: Path, content: Any) -> None:
    path.write_text(yaml.safe_dump(content), encoding="utf-8")
