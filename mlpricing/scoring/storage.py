"""Saved models: folders of JSON, text and tensors under a format version. Never pickles."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError

# Format 2 adds estimators and kinds of state, so a model of format 1 loads as it stands.
# Format 3 adds derived columns, groups, plans and renewals.
FORMAT = 3
# A model that needs nothing newer is written in this one, so that earlier releases can load it.
USUAL_FORMAT = 2
MANIFEST = "model.json"


def plain(value: Any) -> Any:
    """NumPy's arrays and scalars as JSON's; `json.dumps` takes this as its `default`."""
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be saved as JSON")


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps(content, default=plain, ensure_ascii=False, indent=indent)
    path.write_bytes(f"{text}\n".encode())


def read_json(path: Path) -> Any:
    return json.loads(path.read_bytes())


def write_manifest(
    folder: Path, task: str, content: Any, parts: Iterable[Path] = (), version: int = USUAL_FORMAT
) -> None:
    """Write `model.json`, with digests of `content` and of the files or folders in `parts`."""
    files = sorted(file for part in parts for file in [part, *part.rglob("*")] if file.is_file())
    body = json.loads(json.dumps(content, default=plain))
    manifest = {
        "format": version,
        "written_by": f"mlpricing {__version__}",
        "task": task,
        "digest": _content_digest(body),
        "files": {file.relative_to(folder).as_posix(): _file_digest(file) for file in files},
        "model": body,
    }
    write_json(folder / MANIFEST, manifest, indent=1)


def saved_task(folder: Path) -> str:
    """The task of the model in `folder`, whose format this release must know."""
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder}: no saved model here. Expected a run's models/LABEL folder.")
    with loading(folder):
        manifest = read_json(folder / MANIFEST)
        check_format(manifest["format"], folder)
        return str(manifest["task"])


def check_format(version: int, folder: Path) -> None:
    if version > FORMAT:
        raise InputError(
            f"{folder}: the model has format {version}, newer than this release's {FORMAT}. "
            "Upgrade mlpricing to load it."
        )


def read_manifest(folder: Path, task: str) -> Any:
    """The content that `write_manifest` stored, once every digest has been checked."""
    if (found := saved_task(folder)) != task:
        raise InputError(f"{folder}: this is a {found} model, and a {task} model is needed.")
    with loading(folder):
        manifest = read_json(folder / MANIFEST)
        if _content_digest(manifest["model"]) != manifest["digest"]:
            raise ValueError(f"{MANIFEST} was changed after it was written")
        for name, digest in manifest["files"].items():
            if not (folder / name).resolve().is_relative_to(folder.resolve()):
                raise ValueError(f"{name} lies outside the folder")
            if _file_digest(folder / name) != digest:
                raise ValueError(f"{name} was changed after it was written")
        return manifest["model"]


@contextmanager
def loading(folder: Path) -> Iterator[None]:
    """Turn whatever a damaged file raises into an error that names the model."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"{MANIFEST} is not JSON" if isinstance(error, json.JSONDecodeError) else error
        raise InputError(f"{folder}: the saved model is damaged: {cause}") from error


def _content_digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
