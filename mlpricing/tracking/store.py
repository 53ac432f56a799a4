"""Finding and opening the MLflow store."""

import os
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from mlpricing.errors import InputError, RunError, redact

_SQLITE = "sqlite:///"
_SECONDS_TO_CONNECT = 5
_DEFAULT_PORTS = {"http": 80, "https": 443, "postgresql": 5432}


class TrackingError(RunError):
    """MLflow could not be reached, or refused a write."""


def resolve_uri(uri: str | None = None) -> str:
    """`uri`, else MLFLOW_TRACKING_URI, else SQLite under the current folder."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlruns/mlflow.db"
    if uri.startswith(_SQLITE):
        return f"{_SQLITE}{Path(uri.removeprefix(_SQLITE)).expanduser().resolve().as_posix()}"
    if uri.startswith("file:") or ("://" not in uri and not uri.startswith("databricks")):
        raise InputError(
            f"--tracking-uri {uri}: MLflow needs a database or a server, as in "
            "sqlite:///mlruns/mlflow.db or http://host:5000"
        )
    return uri


def sqlite_file(uri: str) -> Path | None:
    return Path(uri.removeprefix(_SQLITE).partition("?")[0]) if uri.startswith(_SQLITE) else None


@contextmanager
def reaching(uri: str) -> Iterator[None]:
    """Turn whatever MLflow or its database raises into one line without a password."""
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:400]
        raise TrackingError(redact(f"MLflow at {uri} failed: {cause}")) from None


def prepare_store(uri: str, blank: Path) -> None:
    """Import MLflow and, if `uri` is a SQLite store yet to be made, make one at `blank`."""
    import_module("mlflow")
    if (file := sqlite_file(uri)) and not file.exists():
        with tempfile.TemporaryDirectory(dir=blank.parent) as scratch:
            open_client(f"{_SQLITE}{scratch}/mlflow.db")
            Path(scratch, "mlflow.db").replace(blank)


def open_client(uri: str, create: bool = True, blank: Path | None = None) -> Any:
    """An `MlflowClient` for a resolved `uri`, once the store has answered.

    A new SQLite store starts as a copy of `blank`, if that exists.
    """
    from filelock import FileLock

    file = sqlite_file(uri)
    if file and not create and not file.exists():
        raise InputError(f"no MLflow store at {file}. Run an experiment, or give --tracking-uri.")
    with reaching(uri):
        _knock(uri)
        from mlflow import MlflowClient

        if file:
            file.parent.mkdir(parents=True, exist_ok=True)
        # Two first runs at once would both try to create the tables.
        with FileLock(f"{file}.lock") if file else nullcontext():
            if file and not file.exists() and blank and blank.exists():
                Path(shutil.copy(blank, f"{file}.new")).replace(file)
            client = MlflowClient(uri, uri)
            client.search_experiments(max_results=1)
    return client


def experiment_id(client: Any, uri: str, name: str) -> str:
    """The MLflow experiment `name`, created if need be. Its artifacts lie beside a SQLite file."""
    from mlflow.exceptions import MlflowException

    if client.get_experiment_by_name(name) is None:
        file = sqlite_file(uri)
        try:
            client.create_experiment(
                name,
                (file.parent / "artifacts").as_uri() if file else None,
                # Or the UI opens on its view of language-model traces.
                {"mlflow.experimentKind": "custom_model_development"},
            )
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
    found = client.get_experiment_by_name(name)
    if found.lifecycle_stage != "active":
        raise InputError(
            f"name: the MLflow experiment {name!r} was deleted. Restore it, or rename."
        )
    return str(found.experiment_id)


def check_name(name: str) -> None:
    """An experiment's name is also its registered model's, which MLflow takes for a path."""
    if name == "." or name.startswith("..") or name != name.strip():
        raise InputError(
            f"name: MLflow cannot register a model as {name!r}. Give a name that does not begin "
            "with dots, and has no space at either end."
        )


def _knock(uri: str) -> None:
    """MLflow retries a dead server for minutes. One connection tells in a moment."""
    address = urlsplit(uri)
    scheme = address.scheme.partition("+")[0]
    proxied = scheme.startswith("http") and any(
        name.lower() in ("http_proxy", "https_proxy") for name in os.environ
    )
    if scheme in _DEFAULT_PORTS and address.hostname and not proxied:
        try:
            place = address.hostname, address.port or _DEFAULT_PORTS[scheme]
            socket.create_connection(place, _SECONDS_TO_CONNECT).close()
        except OSError as error:
            raise TrackingError(
                redact(f"cannot reach the tracking server {uri}: {error}")
            ) from None
