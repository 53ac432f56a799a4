"""Finding an experiment's files again after its project has moved."""

import glob
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mlpricing.progress import say
from mlpricing.tracking.store import sqlite_file

_FILE_KEYS = ("path", "index")


def project_folders(uri: str) -> list[Path]:
    """Where a project may be now: the current folder, and the one that holds its store."""
    file = sqlite_file(uri)
    return list(dict.fromkeys([Path.cwd(), *([file.parent.parent] if file else [])]))


def found_again(section: Any, folders: Sequence[Path], names_files: bool = False) -> Any:
    """`section`, with each file that is gone replaced by one that ends alike under `folders`.

    The fingerprints that were saved with a model then tell whether it is the same file.
    """
    if isinstance(section, Mapping):
        return {
            key: found_again(value, folders, names_files or key in _FILE_KEYS)
            for key, value in section.items()
        }
    if isinstance(section, list):
        return [found_again(each, folders, names_files) for each in section]
    if not (names_files and isinstance(section, str)) or _exists(was := Path(section)):
        return section
    endings = [Path(*was.parts[start:]) for start in range(1, len(was.parts))]
    places = (folder / ending for ending in endings for folder in folders)
    if not was.is_absolute() or (now := next(filter(_exists, places), None)) is None:
        return section
    say(f"{was} is gone, so {now} stands for it")
    return str(now)


def _exists(path: Path) -> bool:
    return path.exists() or bool(glob.glob(str(path)))  # noqa: PTH207
