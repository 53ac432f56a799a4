"""Finding and opening the MLflow store."""

import functools
import os
import socket
import tempfile
import traceback
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from mlpricing.errors import InputError, RunError, redact
from mlpricing.progress import say
from mlpricing.tracking.relocation import follow_move

_SQLITE = "sqlite:///"
_SECONDS_TO_CONNECT = 5
_SECONDS_FOR_A_LOCK = 60
_DEFAULT_PORTS = {"http": 80, "https": 443, "postgresql": 5432}
_DATABASES = ("sqlite", "postgresql", "mysql", "mssql")
# The SQLAlchemy engines that this process has used. MLflow keeps its own for ever.
_ENGINES: weakref.WeakSet[Any] = weakref.WeakSet()


class TrackingError(RunError):
    """MLflow could not be reached, or refused a write."""


def resolve_uri(uri: str | None = None) -> str:
    """`uri`, else MLFLOW_TRACKING_URI, else SQLite under the current folder."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlruns/mlflow.db"
    if file := sqlite_file(uri):
        _, mark, options = uri.partition("?")
        return _sqlite_uri(file.expanduser().resolve()) + mark + options
    if uri.startswith("file:") or ("://" not in uri and not uri.startswith("databricks")):
        raise InputError(
            f"--tracking-uri {uri}: MLflow needs a database or a server, as in "
            "sqlite:///mlruns/mlflow.db or http://host:5000"
        )
    return uri


def sqlite_file(uri: str) -> Path | None:
    if not uri.startswith(_SQLITE):
        return None
    return Path(unquote(uri.removeprefix(_SQLITE).partition("?")[0]))


def _sqlite_uri(file: Path) -> str:
    """SQLAlchemy decodes a % in the path, and takes a ? for its end."""
    return _SQLITE + file.as_posix().replace("%", "%25").replace("?", "%3F")


@contextmanager
def reaching(uri: str) -> Iterator[None]:
    """Turn whatever MLflow or its database raises into one line, with its cause and no password."""
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        raise TrackingError(redact(f"MLflow at {uri} failed: {causes(error)}")) from safe(error)
    finally:
        _close_file(uri)


def _close_file(uri: str) -> None:
    """Close a SQLite store. Windows cannot move an open file, and a deleted one stays in use."""
    if file := sqlite_file(uri):
        for engine in list(_ENGINES):
            if engine.url.database and Path(engine.url.database) == file:
                engine.dispose()


@functools.cache
def _watch_engines() -> None:
    from sqlalchemy import Engine, event

    event.listen(Engine, "engine_connect", lambda connection: _ENGINES.add(connection.engine))


def causes(error: BaseException) -> str:
    """What the error says, and what the first error behind it said."""
    root = error
    while (earlier := root.__cause__ or root.__context__) is not None:
        root = earlier
    said, first = (
        " ".join(str(each).partition("\n[SQL")[0].split())[:400] or type(each).__name__
        for each in (error, root)
    )
    return said if first in said else f"{said} (caused by {type(root).__name__}: {first})"


def safe(error: Exception) -> Exception | None:
    """`error` as the cause of another, unless a traceback would then show a password."""
    text = "".join(traceback.format_exception(error))
    return error if redact(text) == text else None


def open_client(uri: str, create: bool = True) -> Any:
    """An `MlflowClient` for a resolved `uri`, once the store has answered."""
    file = sqlite_file(uri)
    if file and not create and not file.exists():
        raise InputError(f"no MLflow store at {file}. Run an experiment, or give --tracking-uri.")
    with reaching(uri):
        if file:
            _watch_engines()
        if file and not file.exists():
            _create(file)
        _knock(uri)
        from mlflow import MlflowClient

        client = MlflowClient(uri, uri)
        client.search_experiments(max_results=1)
        if file:
            follow_move(client, file)
    return client


@contextmanager
def locked(file: Path) -> Iterator[None]:
    """One process at a time makes a SQLite store or moves an alias. Reading needs no lock."""
    from filelock import FileLock, Timeout

    lock = FileLock(f"{file}.lock")
    try:
        lock.acquire(timeout=1)
    except Timeout:
        say(f"Waiting for another mlpricing command, which holds {lock.lock_file}")
        try:
            lock.acquire(timeout=_SECONDS_FOR_A_LOCK)
        except Timeout:
            raise TrackingError(
                f"another mlpricing command has held {lock.lock_file} for {_SECONDS_FOR_A_LOCK} s. "
                "It may be suspended: end it, and run this command again."
            ) from None
    try:
        yield
    finally:
        lock.release()


def experiment_id(client: Any, uri: str, name: str) -> str:
    """The MLflow experiment `name`, created if need be. Its artifacts lie beside a SQLite file."""
    from mlflow.exceptions import MlflowException

    if client.get_experiment_by_name(name) is None:
        file = sqlite_file(uri)
        try:
            client.create_experiment(
                name,
                (file.parent / "artifacts").as_uri() if file else None,
                {"mlflow.experimentKind": "custom_model_development"},
            )
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
    return str(undeleted(client.get_experiment_by_name(name)).experiment_id)


def undeleted(experiment: Any) -> Any:
    if experiment.lifecycle_stage != "active":
        raise InputError(
            f"the MLflow experiment {experiment.name!r} was deleted. Restore it with `mlflow "
            f"experiments restore -x {experiment.experiment_id}`, or use another name."
        )
    return experiment


def can_be_made(uri: str) -> bool:
    """Tell whether `uri` is a SQLite store that does not exist yet, in a writable folder."""
    file = sqlite_file(uri)
    if file is None or file.exists():
        return False
    return os.access(next(folder for folder in file.parents if folder.exists()), os.W_OK)


def check_name(name: str) -> None:
    """An experiment's name is also its registered model's, which MLflow takes for a path."""
    if name == "." or name.startswith(".."):
        raise InputError(
            f"name: MLflow cannot register a model as {name!r}. Begin it with a letter or a digit."
        )


def _create(file: Path) -> None:
    """The tables take seconds to make, so they appear whole or not at all."""
    from mlflow import MlflowClient

    file.parent.mkdir(parents=True, exist_ok=True)
    with locked(file), tempfile.TemporaryDirectory(prefix=".new-", dir=file.parent) as scratch:
        if not file.exists():
            draft = Path(scratch, file.name)
            MlflowClient(_sqlite_uri(draft)).search_experiments(max_results=1)
            _close_file(_sqlite_uri(draft))
            draft.replace(file)


def _knock(uri: str) -> None:
    """MLflow retries a dead server or a refused login for minutes. One try tells in a moment."""
    address = urlsplit(uri)
    scheme = address.scheme.partition("+")[0]
    if scheme in _DEFAULT_PORTS and address.hostname and not _is_proxied(uri):
        try:
            place = address.hostname, address.port or _DEFAULT_PORTS[scheme]
            socket.create_connection(place, _SECONDS_TO_CONNECT).close()
        except OSError as error:
            raise TrackingError(
                redact(f"cannot reach the tracking server {uri}: {error}")
            ) from error
    if scheme in _DATABASES:
        from sqlalchemy import NullPool, create_engine

        create_engine(uri, poolclass=NullPool).connect().close()


def _is_proxied(uri: str) -> bool:
    """Tell whether MLflow's requests to `uri` go through a proxy, by the rules that they follow."""
    if not uri.startswith("http"):
        return False
    from requests.utils import get_environ_proxies, select_proxy

    return select_proxy(uri, get_environ_proxies(uri)) is not None
