"""Mending a SQLite store whose folder was moved or copied.

MLflow saves the absolute place of every file, and has no call that changes one. So this is the one
module that writes to its tables.
"""

import sqlite3
from contextlib import closing
from pathlib import Path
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
_OURS = """
    SELECT DISTINCT experiments.artifact_location
    FROM experiments JOIN experiment_tags USING (experiment_id)
    WHERE key IN ('mlflow.sharedViewState.models', 'mlflow.experimentKind')"""
_SECONDS_IF_BUSY = 20


def follow_move(file: Path) -> None:
    """Point the store `file` at the artifacts beside it, if it still names their old place."""
    with closing(sqlite3.connect(file, _SECONDS_IF_BUSY)) as database:
        for (old,) in database.execute(_OURS).fetchall():
            was = _path(old)
            if was is None or not (was.name == "artifacts" or was.name.isdigit()):
                continue
            if (now := file.parent / was.name) == was or not _has_moved(database, old, was, now):
                continue
            try:
                with database:
                    _repoint(database, old, was, now)
            except sqlite3.OperationalError as error:
                raise RunError(
                    f"the MLflow store {file} has moved from {was.parent}, and cannot record its "
                    f"new place: {error}. Make it writable, and run the command again."
                ) from error
            say(f"The MLflow store was in {was.parent}, and now uses the files in {file.parent}")


def _has_moved(database: sqlite3.Connection, old: str, was: Path, now: Path) -> bool:
    """Whether the files came along. Artifacts that were put elsewhere on purpose stay there."""
    query = "SELECT run_uuid FROM runs WHERE substr(artifact_uri, 1, ?) = ?"
    runs = [run_id for (run_id,) in database.execute(query, (len(old) + 1, f"{old}/"))]
    return any((now / run_id).is_dir() for run_id in runs) or not was.exists()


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
