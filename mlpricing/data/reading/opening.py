"""From a source (paths, globs or a DataFrame) to raw tables. Content decides the format."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd
from duckdb import DuckDBPyConnection

from mlpricing.data.reading.decoding import unpack
from mlpricing.data.reading.delimited import open_delimited
from mlpricing.data.reading.raw import RawTable, Request
from mlpricing.data.reading.typed import open_frame, open_parquet
from mlpricing.data.reading.workbook import open_workbook
from mlpricing.errors import InputError, nearest

Readable: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | pd.DataFrame

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FOREIGN_MARKS = {
    b"%PDF-": "a PDF document",
    b"\xfd7zXZ": "an xz archive",
    b"BZh91AY": "a bzip2 archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"<html": "a web page",
    b"<?xml": "an XML document",
    b'[{"': "a JSON document",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "a SQLite database",
    b"version https://git-lfs": "a Git LFS pointer, without the data",
}


def open_source(
    connection: DuckDBPyConnection, source: Readable, request: Request, scratch: Path
) -> list[RawTable]:
    """One raw table for each file. They may stand on files in `scratch`."""
    if isinstance(source, pd.DataFrame):
        return [open_frame(connection, source, request)]
    paths = list_files(source, request.key)
    names = Counter(path.name for path in paths)
    tables = []
    for path in paths:
        label = path.name if names[path.name] == 1 else str(path)
        table = _open_file(connection, path, label, request, scratch)
        tables.append(replace(table, path=path.resolve()))
    return tables


def list_files(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], key: str
) -> list[Path]:
    """The files that a path, a glob or a list of them names, each glob in order of name."""
    entries = [source] if isinstance(source, str | os.PathLike) else list(source)
    named_by = "" if key.startswith("--") else f" (named under `{key}`)"
    try:
        paths = [path for entry in entries for path in _expand(os.fspath(entry), named_by)]
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{source}{named_by} cannot be opened: {error}.") from None
    if not paths:
        raise InputError(f"The list of files{named_by} is empty.")
    for path, count in Counter(path.resolve() for path in paths).items():
        if count > 1:
            raise InputError(
                f"{path} is listed {count} times{named_by}, so its rows would be counted "
                f"{count} times. List it once."
            )
    return paths


def _expand(entry: str, named_by: str) -> list[Path]:
    path = Path(entry).expanduser().absolute()
    if path.is_dir():
        raise InputError(
            f"{path}{named_by} is a folder. Name a file, or a pattern such as {path / '*.parquet'}."
        )
    if path.is_file():
        return [path]
    if path.exists():
        raise InputError(f"{path}{named_by} is not a regular file. Save the data to a file first.")
    # The folders that exist are taken as written: `Data [2024]/*.csv` has one wildcard.
    root = next(parent for parent in path.parents if parent.is_dir())
    pattern = str(path.relative_to(root))
    if not any(mark in pattern for mark in "*?["):
        siblings = [sibling.name for sibling in root.glob("*")]
        hint = nearest(path.relative_to(root).parts[0], siblings)
        raise InputError(f"The file {path}{named_by} does not exist.{hint}")
    matches = sorted(root.glob(pattern))
    # Excel keeps a lock file named ~$... beside an open workbook, and macOS one named ._...
    files = [file for file in matches if file.is_file() and not file.name.startswith(("~$", "."))]
    if not files:
        raise InputError(f"No file matches {path}{named_by}.")
    return files


def _open_file(
    connection: DuckDBPyConnection, path: Path, label: str, request: Request, scratch: Path
) -> RawTable:
    mark = _first_bytes(path, label)
    packed = mark.startswith(b"\x1f\x8b")
    suffix = Path(path.stem).suffix if packed else path.suffix
    if packed:
        path = unpack(path, label, scratch)
        mark = _first_bytes(path, label)
    if mark.startswith(b"PAR1"):
        return open_parquet(connection, path, label, request, lasting=not packed)
    if mark.startswith(_WORKBOOK_MARKS):
        return open_workbook(connection, path, label, request)
    for foreign, description in _FOREIGN_MARKS.items():
        if mark.startswith(foreign):
            raise InputError(f"{label} is {description}. Give a CSV, Parquet or Excel file.")
    if suffix.lower() in (".parquet", ".xlsx", ".xlsm"):
        raise InputError(f"{label} is damaged, or is not a {suffix} file. Export it again.")
    return open_delimited(connection, path, label, request, scratch)


def _first_bytes(path: Path, label: str) -> bytes:
    try:
        with path.open("rb") as file:
            mark = file.read(32)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not mark:
        raise InputError(f"{label} is empty: it has no header and no rows.")
    return mark
