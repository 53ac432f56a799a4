"""The folder of a model that is named by a path or by an MLflow URI."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mlpricing.errors import InputError, redact
from mlpricing.scoring.storage import MANIFEST
from mlpricing.tracking.entries import PARENT
from mlpricing.tracking.store import open_client, reaching, resolve_uri

_URI = re.compile(r"[a-z][a-z0-9+.-]+:/", re.I)
_REGISTERED = re.compile(r"models:/([^/@]+)(?:@([^/]+)|/(\d+|latest))/?")
_OF_RUN = re.compile(r"runs:/([^/]+)(?:/(.*))?")


@contextmanager
def model_folder(model: str | os.PathLike[str], tracking_uri: str | None) -> Iterator[Path]:
    """A local folder with the model. A download lasts as long as the context."""
    if not (isinstance(model, str) and _URI.match(model)):
        folder = Path(model).expanduser()
        inside = sorted(path.parent.name for path in folder.glob(f"models/*/{MANIFEST}"))
        if inside and not (folder / MANIFEST).exists():
            raise InputError(
                f"{folder} is a whole run. Name one of its models, {folder / 'models' / 'LABEL'}, "
                f"where LABEL is {' or '.join(inside)}."
            )
        yield folder
        return
    uri = resolve_uri(tracking_uri)
    with tempfile.TemporaryDirectory(prefix="mlpricing-") as scratch:
        folder = _download(model, uri, scratch)
        try:
            yield folder
        except InputError as error:
            # The user never saw the temporary folder.
            raise InputError(str(error).replace(str(folder), redact(model))) from None


def sweep_file(client: Any, uri: str, run_id: str, name: str) -> tuple[bytes, str]:
    """A file of the sweep that the model's run `run_id` belongs to, and that model's label."""
    with reaching(uri):
        tags = client.get_run(run_id).data.tags
    with tempfile.TemporaryDirectory(prefix="mlpricing-") as scratch:
        path = _download(f"runs:/{tags.get(PARENT)}/{name}", uri, scratch)
        return path.read_bytes(), tags["model"]


def is_absent(error: Exception) -> bool:
    """Whether MLflow said that what was asked for does not exist."""
    code = getattr(error, "error_code", None)
    return code == "RESOURCE_DOES_NOT_EXIST" or (
        code == "INVALID_PARAMETER_VALUE" and "not found" in str(error)
    )


def _download(model: str, uri: str, scratch: str) -> Path:
    in_store = model.startswith(("models:", "runs:"))
    client = open_client(uri, create=False) if in_store else None
    with reaching(uri):
        from mlflow.artifacts import download_artifacts

        try:
            location = _location(client, model) if in_store else model
            return Path(download_artifacts(location, dst_path=scratch, tracking_uri=uri))
        except Exception as error:
            if is_absent(error) or isinstance(error, FileNotFoundError):
                cause = str(error).partition("\n")[0]
                raise InputError(redact(f"{model} is not in MLflow at {uri}: {cause}")) from None
            raise


def _location(client: Any, model: str) -> str:
    """MLflow would look a model up in the process's default store, and not in the client's."""
    if found := _OF_RUN.fullmatch(model):
        return f"{client.get_run(found[1]).info.artifact_uri}/{found[2] or 'model'}"
    if not (found := _REGISTERED.fullmatch(model)):
        raise InputError(
            f"{model}: expected models:/NAME@ALIAS, models:/NAME/VERSION or runs:/RUN_ID/model"
        )
    name, alias, version = found.groups()
    if alias:
        version = client.get_model_version_by_alias(name, alias).version
    elif version == "latest":
        latest = client.get_registered_model(name).latest_versions
        version = max((int(each.version) for each in latest), default=1)
    location = str(client.get_model_version_download_uri(name, str(version)))
    return _location(client, location) if location.startswith("runs:") else location
