"""From a source (files, a database or a frame) to raw tables. Content decides the format."""

import itertools
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

import pandas as pd
from duckdb import DuckDBPyConnection

from mlpricing.config.base import Database, names_database
from mlpricing.data.reading.databases import as_database, open_database
from mlpricing.data.reading.decoding import unpack
from mlpricing.data.reading.delimited import open_delimited
from mlpricing.data.reading.raw import RawTable, Request
from mlpricing.data.reading.statistics_files import open_statistics_file, statistics_format
from mlpricing.data.reading.typed import open_frame, open_parquet, with_partitions
from mlpricing.data.reading.workbook import open_workbook
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.values.arrow_frames import as_pandas

FileNames: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
# Or the mapping of a `Database`, or any frame that offers an Arrow stream.
Readable: TypeAlias = FileNames | Database | pd.DataFrame

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# What writers call the partition of the rows without a value.
_NO_PARTITION = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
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
    b"**COMPRESSED**": "a SAS file from PROC CPORT, which only SAS reads",
    b"version https://git-lfs": "a Git LFS pointer, without the data",
}


def as_source(given: Any) -> Readable:
    """Give a frame as pandas' own, and the mapping that names a database as a `Database`."""
    return as_database(given) if names_database(given) else as_pandas(given)


def open_source(
    connection: DuckDBPyConnection,
    source: Readable,
    request: Request,
    scratch: Path,
    most_files: int | None = None,
) -> list[RawTable]:
    """Open one raw table for each file. They may stand on files in `scratch`."""
    source = as_source(source)
    if isinstance(source, pd.DataFrame):
        return [open_frame(connection, source, request)]
    if isinstance(source, Database):
        return [open_database(connection, source, request, scratch)]
    paths = list_files(source, request.key)
    names = Counter(path.name for path in paths)
    entries = [source] if isinstance(source, str | os.PathLike) else source
    is_one_file = len(paths) == 1 and Path(entries[0]).is_file()
    tables = []
    for path in paths[:most_files]:
        label = path.name if names[path.name] == 1 else str(path)
        partitions = _partitions(path)
        if is_one_file:
            # A lone file may lie in such a folder by chance.
            partitions = {k: v for k, v in partitions.items() if request.count_matches([k])}
        table = _open_file(connection, path, label, request, scratch, partitions)
        tables.append(replace(table, path=path.resolve()))
    return tables


def _partitions(path: Path) -> dict[str, str | None]:
    """Read the columns that the folders just above a file give it, as `year=2023` does."""
    found = {}
    for folder in itertools.takewhile(lambda folder: "=" in folder.name[1:], path.parents):
        name, _, value = folder.name.partition("=")
        found[unquote(name)] = None if value in _NO_PARTITION else unquote(value)
    return dict(reversed(found.items()))


def list_files(source: FileNames, key: str) -> list[Path]:
    """List the files that a path, a folder, a glob or a list of them names, in order of name."""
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
        return _parquet_files(path, named_by)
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


def _parquet_files(folder: Path, named_by: str) -> list[Path]:
    """List a folder's parts. Writers begin the names of their own notes with `_` or a dot."""
    if any((folder / log).is_dir() for log in ("_delta_log", ".hoodie")) or any(
        folder.glob("metadata/*.metadata.json")
    ):
        raise InputError(
            f"{folder}{named_by} is a Delta, Hudi or Iceberg table, whose files may hold deleted "
            "rows. Export it as Parquet, or read it into a frame."
        )
    files = [
        file
        for file in sorted(folder.rglob("*"))
        if file.is_file()
        and not any(part.startswith(("_", ".")) for part in file.relative_to(folder).parts)
    ]
    for file in files:
        if not _first_bytes(file, str(file)).startswith(b"PAR1"):
            raise InputError(
                f"{folder}{named_by} is a folder, but not one of Parquet files alone: it holds "
                f"{file.relative_to(folder)}. Name a file, or a pattern such as "
                f"{folder / ('*' + file.suffix)}."
            )
    if not files:
        raise InputError(f"{folder}{named_by} is a folder without files.")
    return files


def _open_file(
    connection: DuckDBPyConnection,
    path: Path,
    label: str,
    request: Request,
    scratch: Path,
    partitions: Mapping[str, str | None],
) -> RawTable:
    mark = _first_bytes(path, label)
    packed = mark.startswith(b"\x1f\x8b")
    suffix = Path(path.stem).suffix if packed else path.suffix
    if packed:
        path = unpack(path, label, scratch)
        mark = _first_bytes(path, label)
    if mark.startswith(b"PAR1"):
        table = open_parquet(connection, path, label, request, lasting=not packed)
        return with_partitions(table, partitions)
    if package := statistics_format(mark):
        return open_statistics_file(connection, path, label, package, request, scratch)
    if mark.startswith(_WORKBOOK_MARKS):
        return open_workbook(connection, path, label, request)
    for foreign, description in _FOREIGN_MARKS.items():
        if mark.startswith(foreign):
            raise InputError(f"{label} is {description}. Give a CSV, Parquet or Excel file.")
    if mark.startswith(b"SQLite format"):
        raise InputError(
            f"{label} is a SQLite database. Name it as {{database: 'sqlite:///{path.name}', "
            "table: NAME}, or give `init` --database."
        )
    if suffix.lower() in (".parquet", ".xlsx", ".xlsm", ".dta", ".sas7bdat", ".xpt", ".sav"):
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
