"""Mending a SQLite store whose folder was moved or copied.

MLflow saves the absolute place of every file, and has no call that changes one. So this is the one
module that writes to its tables.
"""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from mlpricing.errors import RunError
from mlpricing.progress import say

_PLACES = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)
# The tags by which an experiment of ours is known.
_OURS = {"mlflow.sharedViewState.models", "mlflow.experimentKind"}
_SECONDS_IF_BUSY = 20
# The most that MLflow lists at once.
_LONGEST_LIST = 50_000


def follow_move(client: Any, file: Path) -> None:
    """Point the store `file` at the artifacts beside it, if it still names their old place."""
    from mlflow.entities import ViewType

    by_place: dict[str, list[str]] = {}
    for each in client.search_experiments(ViewType.ALL, _LONGEST_LIST):
        if _OURS & each.tags.keys():
            by_place.setdefault(each.artifact_location, []).append(each.experiment_id)
    for old, experiments in by_place.items():
        was = _path(old)
        if was is None or not (was.name == "artifacts" or was.name.isdigit()):
            continue
        now = file.parent / was.name
        if now == was or (was.exists() and not _came_along(client, experiments, now)):
            continue
        try:
            with closing(sqlite3.connect(file, timeout=_SECONDS_IF_BUSY)) as database, database:
                _repoint(database, old, was, now)
        except sqlite3.OperationalError as error:
            raise RunError(
                f"the MLflow store {file} has moved from {was.parent}, and cannot record its "
                f"new place: {error}. Make it writable, and run the command again."
            ) from error
        say(f"The MLflow store was in {was.parent}, and now uses the files in {file.parent}")


def _came_along(client: Any, experiments: list[str], now: Path) -> bool:
    """Tell whether `now` holds files of these experiments. Those put elsewhere stay there."""
    from mlflow.entities import ViewType

    if not now.is_dir():
        return False
    runs = client.search_runs(experiments, "params.task LIKE '%'", ViewType.ALL, _LONGEST_LIST)
    return any((now / run.info.run_id).is_dir() for run in runs)


def _repoint(database: sqlite3.Connection, old: str, was: Path, now: Path) -> None:
    for table, column in _PLACES:
        query = f"SELECT DISTINCT {column} FROM {table} WHERE substr({column} || '/', 1, ?) = ?"
        for (place,) in database.execute(query, (len(old) + 1, f"{old}/")).fetchall():
            rest = place.removeprefix(old)
            # Files that exist only in the old place are better read there than lost.
            if rest and (was / rest[1:]).exists() and not (now / rest[1:]).exists():
                continue
            update = f"UPDATE {table} SET {column} = ? WHERE {column} = ?"
            database.execute(update, (now.as_uri() + rest, place))


def _path(location: str) -> Path | None:
    if location.startswith("file:"):
        return Path(url2pathname(urlsplit(location).path))
    return Path(location) if location.startswith("/") else None
