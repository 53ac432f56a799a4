"""The files of Stata, SAS and SPSS, which ReadStat reads a part at a time."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

from mlpricing.data.reading.raw import TOP_ROWS, RawTable, Request
from mlpricing.data.reading.spooling import rows_a_batch, spool
from mlpricing.data.reading.typed import damaged
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import matching

# How each format begins, by the name that pyreadstat has for it.
_MARKS = {
    "dta": (b"<stata_dta>",),
    "sas7bdat": (bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011"),),
    "xport": (b"HEADER RECORD*******LIB",),
    "sav": (b"$FL2", b"$FL3"),
}
# Before Stata 13, a file began with its release, its byte order and a 1.
_OLD_STATA = range(104, 116)
# A compressed file is read from its start for each part, so the parts are large.
_BATCHES_A_PART = 10


def statistics_format(mark: bytes) -> str | None:
    """Name the format of a file that begins with `mark`, if it is one of these."""
    if mark[0] in _OLD_STATA and mark[1:3] in (b"\x01\x01", b"\x02\x01"):
        return "dta"
    return next((name for name, marks in _MARKS.items() if mark.startswith(marks)), None)


def open_statistics_file(
    connection: DuckDBPyConnection,
    path: Path,
    label: str,
    file_format: str,
    request: Request,
    scratch: Path,
) -> RawTable:
    """Copy the columns that `request` needs. A coded value is its label, unless it is a number."""
    import pyreadstat

    def read(**part: Any) -> Any:
        reader = getattr(pyreadstat, f"read_{file_format}")
        try:
            return reader(
                str(path), output_format="dict", encoding=request.options.encoding, **part
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, OverflowError) as error:
            raise damaged(label, error) from None
        except UnicodeError as error:
            raise InputError(
                f"{label} holds text that cannot be decoded ({error}). Name its encoding, as in "
                f"{request.setting('encoding', 'cp1252')}."
            ) from None

    top, about = read(row_limit=TOP_ROWS)
    headers = about.column_names
    counted = [column.name for column in request.columns.values() if column.kind != "text"]
    as_stored = {position for name in counted for position in matching(name, headers)}

    def values(part: Any, position: int) -> Sequence[Any]:
        stored = part[headers[position]]
        labels = about.variable_value_labels.get(headers[position])
        if not labels or position in as_stored:
            return list(stored)
        return [labels.get(value, value) for value in stored]

    kept = request.kept(headers, [values(top, n) for n in range(len(headers))]) or [0]
    size = _BATCHES_A_PART * rows_a_batch(len(kept))

    def batches() -> Iterator[tuple[int, dict[int, Sequence[Any]]]]:
        for first in itertools.count(0, size):
            part, _ = read(usecols=[headers[n] for n in kept], row_offset=first, row_limit=size)
            rows = len(part[headers[kept[0]]])
            yield rows, {position: values(part, position) for position in kept}
            if rows < size:
                return

    copied = [] if request.extent == "headers" else batches()
    return spool(connection, label, headers, copied, request, scratch)
