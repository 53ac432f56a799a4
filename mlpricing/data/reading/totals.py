"""Rows of totals in a table. Read as members, they would count the cost twice.

A text file or sheet is searched for labels as it is opened. Once read, any table is searched by its
figures: a suspect has a label such as "Subtotal", or lacks a value and has a number above that of
every complete row. It is a subtotal if it equals the sum of rows that belong together.
"""

import math
import mmap
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection

from mlpricing.data.database import has_few_levels, identifier, literal
from mlpricing.data.reading.layout import Row
from mlpricing.data.reading.numbers import number_sql
from mlpricing.data.reading.raw import RawTable, Request
from mlpricing.errors import InputError
from mlpricing.progress import warn
from mlpricing.scoring.values.headers import Column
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
# So many of the largest suspects are tried. One of many may well equal a sum by chance.
_TRIED = 3
# More suspects than this are members.
_MOST_SUSPECTS = 100_000

Place = tuple[int, int]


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


@dataclass(frozen=True)
class _Searched:
    connection: DuckDBPyConnection
    name: str
    numbers: Sequence[str]
    keys: Sequence[str]
    # The columns in which some row has a label.
    texts: Sequence[str]

    @property
    def labelled(self) -> str:
        return f"coalesce({' OR '.join(map(is_label_sql, self.texts)) or 'false'}, false)"

    def row(self, select: Sequence[str], where: str = "true") -> tuple[Any, ...]:
        query = f"SELECT {', '.join(select)} FROM {self.name} WHERE {where}"
        return self.connection.execute(query).fetchall()[0]


def find_subtotal(
    connection: DuckDBPyConnection, view: str, columns: Mapping[str, Column], written: Set[str]
) -> Place | None:
    """The file and row of a subtotal in a view of `read_table`, if there is one.

    `written` are the columns that can hold words.
    """

    def of_kind(*kinds: str) -> list[str]:
        return [identifier(alias) for alias, column in columns.items() if column.kind in kinds]

    keys = of_kind("text", "period", "date")
    texts = [name for name in of_kind("text") if name in map(identifier, written)]
    if not (numbers := of_kind("number")):
        return None
    labelled = [text for text in texts if _has_label(connection, view, text)]
    table = _Searched(connection, view, numbers, keys, labelled)
    every = [*table.keys, *table.numbers]
    rows, *filled = table.row(["count(*)", *(f"count({name})" for name in every)])
    # A column that is mostly empty tells nothing about a row.
    gaps = [name for name, own in zip(every, filled, strict=True) if rows / 2 <= own < rows]
    if labelled and (place := _labelled_subtotal(table, gaps)):
        return place
    return _unlabelled_subtotal(table, gaps) if gaps else None


def _has_label(connection: DuckDBPyConnection, view: str, text: str) -> bool:
    distinct = "DISTINCT" if has_few_levels(connection, view, text) else ""
    values = f"SELECT {distinct} {text} FROM {view}"
    return bool(
        connection.execute(f"SELECT bool_or({is_label_sql(text)}) FROM ({values})").fetchall()[0][0]
    )


def _labelled_subtotal(table: _Searched, gaps: Sequence[str]) -> Place | None:
    for name in gaps:
        first = f"min((source_file, source_row)) FILTER ({table.labelled})"
        place, others = table.row([first, f"count_if(NOT {table.labelled})"], f"{name} IS NULL")
        # A level such as "Total Care" may have the one gap of a column.
        if not others and _is_outsize(table, place):
            return place
    return _summing(table, table.labelled, table.numbers, least_terms=2)


def _is_outsize(table: _Searched, place: Place) -> bool:
    """Whether a number of the row is at least twice that of every row without a label."""
    here = f"(source_file, source_row) = {place}"
    tests = [
        f"max({name}) FILTER ({here}) >= "
        f"2 * max({name}) FILTER (NOT {table.labelled} AND {name} > 0)"
        for name in table.numbers
    ]
    return any(table.row(tests))


def _unlabelled_subtotal(table: _Searched, gaps: Sequence[str]) -> Place | None:
    has_gap = f"({' OR '.join(f'{name} IS NULL' for name in gaps)})"
    tops = table.row(
        [f"[max({n}) FILTER ({has_gap}), max({n}) FILTER (NOT {has_gap})]" for n in table.numbers]
    )
    outsize = {
        name: f"{name} > {literal(usual)}"
        for name, (top, usual) in zip(table.numbers, tops, strict=True)
        if top is not None and usual is not None and top > usual > 0
    }
    if not outsize:
        return None
    suspect = f"coalesce({has_gap} AND ({' OR '.join(outsize.values())}), false)"
    return _summing(table, suspect, list(outsize), least_terms=3)


def _summing(
    table: _Searched, suspect: str, numbers: Sequence[str], least_terms: int
) -> Place | None:
    """The first suspect that is a sum, if in some column all the largest suspects are."""
    keys = [
        f"CASE WHEN NOT {is_label_sql(key)} THEN {key} END"
        if key in table.texts
        else f"{key}::VARCHAR"
        for key in table.keys
    ]
    select = ["source_file", "source_row", f"[{', '.join(numbers)}]", f"[{', '.join(keys)}]"]
    suspects = table.connection.execute(
        f"SELECT {', '.join(select)} FROM {table.name} WHERE {suspect} LIMIT {_MOST_SUSPECTS}"
    ).fetchall()
    if len(suspects) == _MOST_SUSPECTS:
        return None
    places = sorted(own[:2] for own in suspects)
    trials = [
        (column, own)
        for column in range(len(numbers))
        for own in sorted(
            (each for each in suspects if (each[2][column] or 0) > 0),
            key=lambda each: (-each[2][column], each[:2]),
        )[:_TRIED]
    ]
    if not trials:
        return None
    sums = table.row(
        [
            _sums_sql(numbers[column], _groups(table, places, own[:2], own[3]), least_terms)
            for column, own in trials
        ],
        f"NOT {suspect}",
    )
    verdicts: dict[int, dict[Place, bool]] = {}
    for (column, own), totals in zip(trials, sums, strict=True):
        verdicts.setdefault(column, {})[own[:2]] = any(
            total and math.isclose(total, own[2][column], rel_tol=1e-6, abs_tol=0.0051)
            for total in totals
        )
    return min((min(own) for own in verdicts.values() if all(own.values())), default=None)


def _groups(
    table: _Searched, places: Sequence[Place], place: Place, keys: Sequence[str | None]
) -> list[str]:
    """The rows since the last suspect, those up to the next, all above, all, and those like it."""
    file, row = place
    rows = [own for where, own in places if where == file]
    before = max((own for own in rows if own < row), default=0)
    after = min((own for own in rows if own > row), default=2**62)
    alike = [
        f"{name}::VARCHAR = {literal(value)}"
        for name, value in zip(table.keys, keys, strict=True)
        if value is not None
    ]
    groups = [
        f"source_row BETWEEN {before} AND {row}",
        f"source_row BETWEEN {row} AND {after}",
        f"source_row < {row}",
        "true",
        " AND ".join(alike) or "true",
    ]
    return [f"source_file = {file} AND {group}" for group in groups]


def _sums_sql(number: str, groups: Sequence[str], least_terms: int) -> str:
    sums = [
        f"CASE WHEN count_if({group} AND {number} <> 0) >= {least_terms} "
        f"THEN sum({number}) FILTER ({group}) END"
        for group in groups
    ]
    return f"[{', '.join(sums)}]"
