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
from mlpricing.tracking.store import open_client, reaching, resolve_uri, safe

_URI = re.compile(r"[a-z][a-z0-9+.-]+:/", re.I)
_REGISTERED = re.compile(r"models:/([^/@]+)(?:@([^/]+)|/(\d+|latest))/?")
_LOGGED = re.compile(r"models:/(m-[^/@]+)/?")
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


def file_if_logged(client: Any, uri: str, run_id: str, name: str) -> bytes | None:
    """Fetch a file from the top of a run's own."""
    with reaching(uri), tempfile.TemporaryDirectory(prefix="mlpricing-") as scratch:
        if name not in [file.path for file in client.list_artifacts(run_id)]:
            return None
        return Path(client.download_artifacts(run_id, name, scratch)).read_bytes()


@contextmanager
def unless_absent() -> Iterator[None]:
    """Leave the block quietly if MLflow says that what was asked for does not exist."""
    try:
        yield
    except Exception as error:
        if not _is_absent(error):
            raise


def _is_absent(error: Exception) -> bool:
    code = getattr(error, "error_code", None)
    return (
        isinstance(error, FileNotFoundError)
        or code == "RESOURCE_DOES_NOT_EXIST"
        or (code == "INVALID_PARAMETER_VALUE" and "not found" in str(error))
    )


def _download(model: str, uri: str, scratch: str) -> Path:
    in_store = model.startswith(("models:", "runs:"))
    client = open_client(uri, create=False) if in_store else None
    with reaching(uri):
        from mlflow.artifacts import download_artifacts, list_artifacts

        location = None
        try:
            location = _location(client, model) if in_store else model
            return Path(download_artifacts(location, dst_path=scratch, tracking_uri=uri))
        except Exception as error:
            if location and in_store and not isinstance(error, InputError):
                # A server that holds the files answers a missing one with an error of its own.
                above, _, name = location.rpartition("/")
                listed = list_artifacts(above, tracking_uri=uri)
                if name not in (file.path.rpartition("/")[2] for file in listed):
                    gone = f"{model} is in MLflow at {uri}, but its files are gone from {location}"
                    raise InputError(redact(gone)) from safe(error)
            if not _is_absent(error):
                raise
            cause = str(error).partition("\n")[0]
            raise InputError(redact(f"{model} is not in MLflow at {uri}: {cause}")) from safe(error)


def _location(client: Any, model: str) -> str:
    """MLflow would look a model up in the process's default store, and not in the client's."""
    if found := _OF_RUN.fullmatch(model):
        return f"{client.get_run(found[1]).info.artifact_uri}/{found[2] or 'model'}"
    if found := _LOGGED.fullmatch(model):
        return str(client.get_logged_model(found[1]).artifact_location)
    if not (found := _REGISTERED.fullmatch(model)):
        raise InputError(
            f"{model}: expected models:/NAME@ALIAS, models:/NAME/VERSION, models:/m-ID or "
            "runs:/RUN_ID/model"
        )
    name, alias, version = found.groups()
    if alias:
        version = client.get_model_version_by_alias(name, alias).version
    elif version == "latest":
        latest = client.get_registered_model(name).latest_versions
        version = max((int(each.version) for each in latest), default=1)
    location = str(client.get_model_version_download_uri(name, str(version)))
    return _location(client, location) if location.startswith(("runs:", "models:")) else location
