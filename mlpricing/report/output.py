"""Output that appears whole or not at all."""

import csv
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mlpricing.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Lists what mlpricing wrote in a folder, which is all that it may replace there.
MARKER = ".mlpricing"


def check_replaceable(out: Path) -> None:
    """Refuse a folder that mlpricing did not write, and finish a swap that a crash interrupted."""
    if not out.exists() and _previous(out).exists():
        _previous(out).rename(out)
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out}: this is a file, and a folder is needed")
    if out.exists() and any(out.iterdir()) and not (out / MARKER).is_file():
        raise InputError(
            f"--out {out}: the folder holds files that mlpricing did not write. "
            "Name a new or an empty folder."
        )
    if Path.cwd().is_relative_to(out.resolve()):
        raise InputError(f"--out {out}: the folder is replaced whole, so run from outside it")


def publish(staged: Path, out: Path) -> None:
    """Put `staged` in the place of `out`. Files that the user added to `out` stay."""
    check_replaceable(out)
    (staged / MARKER).write_text("\n".join(_files(staged)), encoding="utf-8")
    if not out.exists():
        staged.rename(out)
        return
    ours = (out / MARKER).read_text("utf-8").split("\n") if (out / MARKER).exists() else []
    for name in set(_files(out)) - set(ours) - set(_files(staged)):
        (staged / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(out / name, staged / name, follow_symlinks=False)
    shutil.rmtree(_previous(out), ignore_errors=True)
    out.rename(_previous(out))
    staged.rename(out)
    shutil.rmtree(_previous(out))


@contextmanager
def staged_folder(out: Path) -> Iterator[Path]:
    """A folder to write in, which becomes `out` only if the block ends well."""
    out = Path(out).resolve()
    check_replaceable(out)
    with _beside(out) as scratch:
        (scratch / "out").mkdir()
        yield scratch / "out"
        publish(scratch / "out", out)


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """A path to write to, which replaces `path` only if the block ends well."""
    path = Path(path).resolve()
    if path.is_dir():
        raise InputError(f"--out {path}: this is a folder, and a file name is needed")
    with _beside(path) as scratch:
        yield scratch / path.name
        (scratch / path.name).replace(path)


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    """No text in the file starts a spreadsheet formula. `unguarded_table` gives it back."""
    from mlpricing.scoring.values.spreadsheet_text import guarded_table

    path.parent.mkdir(parents=True, exist_ok=True)
    frame = guarded_table(frame)
    text = frame.to_csv(index=False, lineterminator="\n")
    if "\r" in text:
        # Left without quotes, a carriage return would start a row.
        text = frame.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    path.write_bytes(text.encode())


def make_parent(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"--out {path}: cannot create its folder: {error.strerror}") from None


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    # A rename is atomic only within one file system.
    make_parent(path)
    with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as scratch:
        yield Path(scratch)


def _previous(out: Path) -> Path:
    return out.with_name(f".{out.name}.previous")


def _files(folder: Path) -> list[str]:
    return sorted(
        Path(parent, name).relative_to(folder).as_posix()
        for parent, folders, files in os.walk(folder)
        for name in [*files, *(each for each in folders if Path(parent, each).is_symlink())]
    )
