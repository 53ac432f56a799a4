"""Where the table is among a sheet's or a text file's rows: titles above, notes below."""

import re
from collections import Counter
from collections.abc import Sequence

from mlpricing.data.reading.raw import Request
from mlpricing.errors import InputError

Row = Sequence[str]

# How many rows are looked at to find the header.
SAMPLE_ROWS = 200

_NO_DATA = re.compile(r"[\s\x00\x1a\ufeff]*([-=_]*|[-=+]{3,}|[$€£%])\s*")
_FIGURE = re.compile(r"(?!(19|20)\d\d$)[-+(]?\d[\d.,/: -]*\)?")
_REMARK = re.compile(r"#.*|```\w*|\(?\d+ rows?(\(s\))?( affected| selected)?\)?\.?")


def is_blank(row: Row) -> bool:
    """Whether a row holds no data: it is empty, a rule such as `---,---`, or units: `-,$`."""
    return all(map(_NO_DATA.fullmatch, row))


def is_remark(row: Row, width: int) -> bool:
    """Whether a line is a comment or a database's row count, and too short to be data."""
    return 0 < len(row) < width and bool(_REMARK.fullmatch(row[0].strip()))


def count_filled(row: Row) -> int:
    """The number of cells with something in them."""
    return sum(1 for cell in row if cell.strip())


def find_header(rows: Sequence[Row], label: str, request: Request) -> int:
    """The index of the row of column names among the first rows of a file."""
    given = request.options.header_row
    if given is not None:
        if given > len(rows) or is_blank(rows[given - 1]):
            raise InputError(
                f"{label} has no column names in row {given}, which "
                f"{request.setting('header_row', str(given))} names."
            )
        return given - 1
    candidates = [n for n, row in enumerate(rows) if not is_blank(row)]
    if not candidates:
        raise InputError(f"{label} is empty: it has no header and no rows.")
    likely = _likely_header(rows, candidates)
    if request.is_met_by(rows[likely]):
        return likely
    return max([likely, *candidates], key=lambda n: request.count_matches(rows[n]))


def _likely_header(rows: Sequence[Row], candidates: Sequence[int]) -> int:
    """The first row that is as full as the rows usually are, and does not hold figures."""
    filled = Counter(count_filled(rows[n]) for n in candidates)
    usual = max(filled, key=lambda count: (filled[count], count))
    above = []
    for n in candidates:
        row = rows[n]
        if count_filled(row) >= usual and any(_FIGURE.fullmatch(cell.strip()) for cell in row):
            break
        # pandas and R leave the name of their first column empty.
        unnamed_first = not row[0].strip() and count_filled(row) == len(row) - 1 > 1
        if count_filled(row) + unnamed_first >= usual and not row[0].startswith("# "):
            return n
        above.append(n)
    return max(reversed(above), key=lambda n: count_filled(rows[n]), default=candidates[0])


def count_notes(last_rows: Sequence[tuple[int, Row]], width: int) -> int:
    """How many of the numbered last rows are footnotes: lone phrases below an empty row."""
    notes = 0
    for back in range(1, len(last_rows)):
        number, row = last_rows[-back]
        if width < 2 or count_filled(row) != 1 or " " not in "".join(row).strip():
            break
        if number > last_rows[-back - 1][0] + 1:
            notes = back
    return notes
