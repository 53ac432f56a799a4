"""Rows that sum up other rows, found by their figures anywhere in a table of any format.

A suspect has a label such as "Subtotal", or lacks a value and has a number above that of every
complete row. It is a subtotal if it equals the sum of rows that belong together.
"""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

from duckdb import DuckDBPyConnection

from mlpricing.data.database import has_few_levels, identifier, literal
from mlpricing.data.reading.totals import is_label_sql
from mlpricing.scoring.values.headers import Column

# So many of the largest suspects are tried. One of many may well equal a sum by chance.
_TRIED = 3
# More suspects than this are members.
_MOST_SUSPECTS = 100_000

Place = tuple[int, int]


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
    values = f"SELECT {'DISTINCT' * has_few_levels(connection, view, text)} {text} FROM {view}"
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
