"""Rows of totals in a table. Read as members, they would count the cost twice."""

import mmap
import re
from collections.abc import Iterable
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from mlpricing.data.database import literal
from mlpricing.data.reading.layout import Row
from mlpricing.data.reading.numbers import number_sql
from mlpricing.data.reading.raw import RawTable
from mlpricing.data.reading.request import Request
from mlpricing.errors import InputError
from mlpricing.progress import warn
from mlpricing.scoring.values.wanted import shorten

_WORD = r"(?:totals?|totale[sn]?|totaal|totalt|sum|summe|suma|somme|gesamt\w*|insgesamt|razem)"
_TOTAL = re.compile(
    rf"(?i)\s*(?:grand |overall )?{_WORD}(?: general| général| geral| generale)?:?\s*"
)
# Letters that a label has after its first: all of them, and the few worth a search of every byte.
_HINTS = ("ota", "um", "omme", "esamt", "azem", "verage", "ean")
_STEMS = (b"otal", b"OTAL", b"umme", b"esamt")
# Also "North Total" and "Total (12 members)", which could as well be levels.
_SUMMARY = re.compile(rf"(?i)\s*(?:(?:.* )?(?:sub-?)?{_WORD}(?:[ :].*)?|average|mean)\s*")


def may_have_totals(some_rows: Iterable[Row], last_row: Row, request: Request) -> bool:
    """Whether a file deserves the closer look of `is_total` and `refuse_subtotals`."""
    if request.options.total_row is False:
        return False
    return may_be_total(last_row, request) or any(
        "" in row and any(map(_SUMMARY.fullmatch, row)) for row in some_rows
    )


def has_labelled_gap(
    connection: DuckDBPyConnection, path: Path, header_row: int, table: RawTable, request: Request
) -> bool:
    """`may_have_totals` for all rows of a text file. Few files pass the search of their bytes."""
    if request.options.total_row is False:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = sum(len(file.readline()) for _ in range(header_row))
        if all(content.find(stem, start) < 0 for stem in _STEMS):
            return False
    cells = [f"c{n}" for n, header in enumerate(table.schema.names) if header.strip()]
    gap = " OR ".join(f"{cell} IS NULL" for cell in cells)
    query = (
        f"SELECT 1 FROM {table.relation} "
        f"WHERE ({gap}) AND ({' OR '.join(map(is_label_sql, cells))}) LIMIT 1"
    )
    try:
        return bool(connection.execute(query).fetchall())
    except duckdb.InvalidInputException:
        return True  # The file is irregular, and must be read line by line in any case.


def is_label_sql(text: str) -> str:
    """Whether `text` is a label such as "North Total"."""
    # These tests are far quicker than the pattern.
    hint = " OR ".join(
        f"contains({text}, '{own}')" for stem in _HINTS for own in (stem, stem.upper())
    )
    return (
        f"CASE WHEN {hint} "
        f"THEN regexp_full_match({text}, {literal(_SUMMARY.pattern)}) ELSE false END"
    )


def subtotal_refusal(place: str, request: Request) -> InputError:
    return InputError(
        f"{place} seems to sum up other rows, which would be counted twice. Remove such rows, or "
        f"set {request.setting('total_row', 'false')} if they are data."
    )


def may_be_total(row: Row, request: Request) -> bool:
    """Whether the last row has a label such as Total, or none where the others may have one."""
    if request.options.total_row is not None:
        return request.options.total_row
    return bool(row) and (any(map(_SUMMARY.fullmatch, row)) or not row[0].strip())


def is_total(
    connection: DuckDBPyConnection, above: str, row: Row, place: str, request: Request
) -> bool:
    """Whether `row`, the last one, sums up the relation `above`. Says so when it does."""
    if request.options.total_row is not None:
        return request.options.total_row
    if not any(re.search(r"\d|^=", cell) for cell in row):
        return False
    gaps = [f"bool_and({_is_filled(n)})" for n, cell in enumerate(row) if not cell.strip()]
    has_gap = bool(gaps) and _holds(connection, above, " OR ".join(gaps))
    position = next((n for n, cell in enumerate(row) if _SUMMARY.fullmatch(cell)), None)
    if position is None:
        # Without a label, the sum of one or two values could match by chance.
        total = has_gap and _sums_up(connection, above, row, least_terms=3)
    else:
        label = row[position].strip()
        is_level = f"count(*) = 0 OR bool_or(trim({_text(position)}) = {literal(label)})"
        if _holds(connection, above, is_level):
            return False
        plain = bool(_TOTAL.fullmatch(label))
        total = has_gap or _sums_up(connection, above, row, least_terms=1 if plain else 3)
        if plain and not total:
            raise InputError(
                f"{place} is labelled '{shorten(label)}', but is not the sum of the rows above. "
                f"Remove it and any subtotals, or set {request.setting('total_row', 'true')} to "
                "leave it out, or false to keep it."
            )
    if total:
        warn(
            f"{place} holds totals and is left out. "
            f"Set {request.setting('total_row', 'false')} if it is data."
        )
    return total


def refuse_subtotals(
    connection: DuckDBPyConnection, relation: str, width: int, label: str, request: Request
) -> None:
    """A row is a subtotal if it has such a label, and lacks what all unlabelled rows have."""
    if request.options.total_row is False:
        return
    cells = f"[{', '.join(map(_text, range(width)))}]"
    labels = f"list_filter({cells}, lambda x: regexp_full_match(x, {literal(_SUMMARY.pattern)}))"
    # One match over the whole line is far cheaper than one for each cell.
    hint = f"regexp_matches(array_to_string({cells}, ' '), '(?i){_WORD}|average|mean')"
    rows = f"(SELECT *, CASE WHEN {hint} THEN {labels}[1] END AS label FROM {relation})"
    first_gaps = [
        f"CASE WHEN bool_and({_is_filled(n)}) FILTER (label IS NULL) "
        f"THEN min((source_row, label)) FILTER (label IS NOT NULL AND NOT {_is_filled(n)}) END"
        for n in range(width)
    ]
    found = connection.execute(f"SELECT {', '.join(first_gaps)} FROM {rows}").fetchall()[0]
    if any(found):
        row, text = min(filter(None, found))
        raise subtotal_refusal(f"{label}, row {row} ('{shorten(text)}')", request)


def _text(position: int) -> str:
    return f"CAST(c{position} AS VARCHAR)"


def _is_filled(position: int) -> str:
    return f"coalesce(trim({_text(position)}) <> '', false)"


def _holds(connection: DuckDBPyConnection, relation: str, aggregate: str) -> bool:
    return bool(connection.execute(f"SELECT {aggregate} FROM {relation}").fetchall()[0][0])


def _sums_up(connection: DuckDBPyConnection, above: str, row: Row, least_terms: int) -> bool:
    """Whether some cell is the sum of its column, under either decimal mark."""
    for position, cell in enumerate(row):
        for decimal in ".," if re.search(r"\d", cell) else "":
            total = f"(SELECT {number_sql('x', decimal)} FROM (SELECT {literal(cell)} AS x))"
            terms = f"(SELECT {number_sql(_text(position), decimal)} AS term FROM {above})"
            matches = (
                f"abs(sum(term) - {total}) <= 1e-4 * abs(sum(term)) "
                f"AND count_if(term <> 0) >= {least_terms}"
            )
            if _holds(connection, terms, matches):
                return True
    return False
