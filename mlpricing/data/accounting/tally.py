"""Exact sums and example rows, for many conditions in one scan."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import duckdb

EXAMPLES = 5
# Whole parts and fractions are summed as integers, so that no total depends on the order of rows.
_SCALE = 10**15
_serial = itertools.count()


@dataclass(frozen=True)
class Tally:
    """A number of rows, their sums, and the lowest of their ids."""

    count: int
    sums: Mapping[str, Fraction]
    examples: tuple[int, ...]

    def __getitem__(self, name: str) -> Fraction:
        return self.sums.get(name, Fraction(0))


@dataclass(frozen=True)
class Tallies:
    """The tally of all rows, and of those that meet each condition."""

    whole: Tally
    where: Mapping[str, Tally]


def tally(
    connection: duckdb.DuckDBPyConnection,
    relation: str,
    sums: Mapping[str, str],
    conditions: Mapping[str, str],
    *,
    row: str = "row_id",
    count: str = "count(*)",
) -> Tallies:
    """Scan `relation` once. `sums`, `conditions`, `row` and `count` are SQL."""
    flags = [f"coalesce({condition}, false)" for condition in conditions.values()]
    parts = [
        f"sum(floor({value})::BIGINT), sum((({value} - floor({value})) * {_SCALE})::BIGINT)"
        for value in (f"({each})::DOUBLE" for each in sums.values())
    ]
    selected = ", ".join([*flags, count, f"min({row}, {EXAMPLES})", *parts])
    groups = []
    for record in connection.execute(f"SELECT {selected} FROM {relation} GROUP BY ALL").fetchall():
        size, examples, *halves = record[len(flags) :]
        totals = {
            name: (whole or 0) + Fraction(fraction or 0, _SCALE)
            for name, whole, fraction in zip(sums, halves[::2], halves[1::2], strict=True)
        }
        groups.append((record, Tally(int(size or 0), totals, tuple(examples or ()))))
    return Tallies(
        combine([group for _, group in groups]),
        {
            name: combine([group for record, group in groups if record[position]])
            for position, name in enumerate(conditions)
        },
    )


def combine(tallies: Sequence[Tally]) -> Tally:
    names = {name for each in tallies for name in each.sums}
    return Tally(
        sum(each.count for each in tallies),
        {name: sum((each[name] for each in tallies), Fraction(0)) for name in names},
        tuple(sorted({row for each in tallies for row in each.examples})[:EXAMPLES]),
    )


def view(connection: duckdb.DuckDBPyConnection, label: str, query: str) -> str:
    """Name a query, so that several portfolios can share a connection."""
    name = f"{label}_{next(_serial)}"
    connection.execute(f"CREATE VIEW {name} AS {query}")
    return name


def store(connection: duckdb.DuckDBPyConnection, label: str, query: str) -> tuple[str, int]:
    """Keep a query's result: the table's name and its number of rows."""
    name = f"{label}_{next(_serial)}"
    [(rows,)] = connection.execute(f"CREATE TABLE {name} AS {query}").fetchall()
    return name, rows
