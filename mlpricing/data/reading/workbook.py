"""Excel and OpenDocument workbooks: the choice of a sheet, and the table on it."""

import html
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pyarrow as pa
from duckdb import DuckDBPyConnection
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mlpricing import limits
from mlpricing.data.reading import layout
from mlpricing.data.reading.raw import RawTable, Request
from mlpricing.data.reading.totals import is_total, may_be_total, refuse_subtotals
from mlpricing.data.reading.typed import damaged, open_cells, python_cells
from mlpricing.errors import InputError, nearest
from mlpricing.progress import warn
from mlpricing.scoring.values.levels import level_text
from mlpricing.scoring.values.wanted import shorten

Grid = list[list[Any]]

_ERROR_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>.*?<v>([^<]*)</v>', re.DOTALL)
_UNCALCULATED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?![^>]* t="str")[^>/]*><f[^>]*>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>'
)
_FAR_CELL = re.compile(rb'<c r="([A-Z]{2,3})\d+"[^>/]*>')
# A sheet is held as a full rectangle, and one cell of it takes this much.
_CELL_BYTES = 32
_LAST_ROWS = 20


def open_workbook(
    connection: DuckDBPyConnection, path: Path, label: str, request: Request
) -> RawTable:
    """The table in a workbook as a raw table."""
    try:
        faults = _inspect_archive(path, label) if zipfile.is_zipfile(path) else {}
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheets = {name: _cells(book, name) for name in _sheet_names(book, label, request)}
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        ElementTree.ParseError,
        KeyError,
        NotImplementedError,
    ) as error:
        if "password" in str(error).lower():
            raise InputError(f"{label} is protected by a password. Save it without.") from None
        raise damaged(label, error) from None
    name = _choose_sheet(sheets, label, request)
    grid = sheets[name]
    for row, column, text in faults.get(name, []):
        grid.extend([""] * len(grid[0] if grid else []) for _ in range(row + 1 - len(grid)))
        if column < len(grid[row]):
            grid[row][column] = text
    label = f"{label}, sheet {name!r}" if len(sheets) > 1 or request.options.sheet else label
    return _read_grid(connection, grid, label, request)


def _cells(book: CalamineWorkbook, name: str) -> Grid:
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    return sheet.to_python(skip_empty_area=False)


def _inspect_archive(path: Path, label: str) -> dict[str, list[tuple[int, int, str]]]:
    """Check the unpacked size, and find by sheet the cells that would be taken for empty."""
    with zipfile.ZipFile(path) as archive:
        _limit_size(sum(entry.file_size for entry in archive.infolist()), label)
        names = archive.namelist()
        if not {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(names):
            raise InputError(f"{label} is a zip archive, and not a workbook. Unpack it first.")
        if "xl/workbook.xml" not in names:
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
        faults = {}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(
            ".//{*}sheet"
        ):
            for target in (targets[v] for k, v in sheet.attrib.items() if k.endswith("}id")):
                xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
                _limit_size(_rectangle_cells(xml) * _CELL_BYTES, label)
                faults[sheet.attrib["name"]] = list(_faulty_cells(xml))
        return faults


def _limit_size(size: int, label: str) -> None:
    if size > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{label} unpacks to {size:,} bytes, more than the limit of "
            f"{limits.WORKBOOK_BYTES:,} for a workbook. Save the table as CSV or Parquet."
        )


def _rectangle_cells(xml: bytes) -> int:
    last_value = max(xml.rfind(b"<v>"), xml.rfind(b"<is>"), 0)
    last_row = re.compile(rb'<row [^>]*?r="(\d+)"').match(xml, xml.rfind(b"<row ", 0, last_value))
    width = max((_column_index(letters) + 1 for letters in set(_FAR_CELL.findall(xml))), default=1)
    return width * int(last_row[1]) if last_row else 0


def _faulty_cells(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """Errors such as #DIV/0!, and formulas that were saved without their result."""
    for mark, pattern, prefix in ((b't="e"', _ERROR_CELL, ""), (b"</f>", _UNCALCULATED, "=")):
        if mark in xml:
            for letters, row, text in pattern.findall(xml):
                yield int(row) - 1, _column_index(letters), prefix + html.unescape(text.decode())


def _column_index(letters: bytes) -> int:
    index = 0
    for letter in letters:
        index = index * 26 + letter - ord("A") + 1
    return index - 1


def _sheet_names(book: CalamineWorkbook, label: str, request: Request) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    wanted = request.options.sheet
    if wanted is None:
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    for name in names:
        if name.strip().casefold() == wanted.strip().casefold():
            return [name]
    raise InputError(
        f"{label} has no sheet {wanted!r}.{nearest(wanted, names)} "
        f"Its sheets are: {', '.join(names)}."
    )


def _choose_sheet(sheets: dict[str, Grid], label: str, request: Request) -> str:
    """The one sheet that has the wanted columns, or else the closest, or else the largest."""
    if not sheets:
        raise InputError(f"{label} has no visible sheet. Set {request.setting('sheet', 'NAME')}.")
    tops = {name: _as_text(grid[: layout.SAMPLE_ROWS]) for name, grid in sheets.items()}
    if any(column.required for column in request.columns.values()):
        fitting = [name for name, top in tops.items() if any(map(request.is_met_by, top))]
        if len(fitting) > 1:
            raise InputError(
                f"{label} has the columns on more than one sheet: {', '.join(fitting)}. "
                f"Choose one, as in {request.setting('sheet', fitting[0])}."
            )

    def fit(name: str) -> tuple[int, int]:
        matches = max(map(request.count_matches, tops[name]), default=0)
        return matches, sum(map(len, sheets[name]))

    return max(sheets, key=fit)


def _as_text(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    return [[level_text(cell) for cell in row] for row in rows]


def _read_grid(
    connection: DuckDBPyConnection, grid: Grid, label: str, request: Request
) -> RawTable:
    top = _as_text(grid[: layout.SAMPLE_ROWS + (request.options.header_row or 0)])
    header = layout.find_header(top, label, request)
    rows = [
        (number, row)
        for number, row in enumerate(grid[header + 1 :], header + 2)
        if not (all(isinstance(cell, str) for cell in row) and layout.is_blank(row))
    ]
    last_rows = [(number, _as_text([row])[0]) for number, row in rows[-_LAST_ROWS:]]
    for _ in range(layout.count_notes(last_rows, layout.count_filled(top[header]))):
        rows.pop()
        number, note = last_rows.pop()
        warn(f"{label}, row {number} is left out as a note: '{shorten(''.join(note))}'.")
    used = [n for n, name in enumerate(top[header]) if name or any(r[n] != "" for _, r in rows)]

    def table_of(rows: Sequence[tuple[int, list[Any]]]) -> RawTable:
        columns = [python_cells([_stored(row[n]) for _, row in rows]) for n in used]
        numbers = pa.array([number for number, _ in rows], pa.int64())
        headers = [top[header][n] for n in used]
        return open_cells(connection, label, "workbook", headers, columns, numbers)

    last = [last_rows[-1][1][n] for n in used] if rows else []
    table = None
    if rows and may_be_total(last, request):
        above = table_of(rows[:-1])
        if is_total(connection, above.relation, last, f"{label}, row {rows[-1][0]}", request):
            table = above
    table = table or table_of(rows)
    refuse_subtotals(connection, table.relation, len(used), label, request)
    return table


def _stored(cell: Any) -> Any:
    """A sheet stores every number as a float; whole ones should come out as they are shown."""
    if type(cell) is float and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return None if cell == "" else cell
