"""Exact sums and example rows, for many conditions at once; and the keys that repeat."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from mlpricing.data.database import store

EXAMPLES = 5
_HASHES_A_PASS = 25_000_000  # 200 MB
# Whole parts and fractions are summed as integers, so that no total depends on the order of rows.
_SCALE = 10**15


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
    """The tally of all rows, without examples, and of those that meet each condition."""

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
    """Sum `relation`, in all and by condition. `sums`, `conditions`, `row` and `count` are SQL.

    Clean data take one plain scan. A second one, of the rows that meet a condition, is grouped.
    """
    totals = [count] + [
        f"sum(floor({value})::BIGINT), sum((({value} - floor({value})) * {_SCALE})::BIGINT)"
        for value in (f"({each})::DOUBLE" for each in sums.values())
    ]

    def read(values: Sequence[Any], examples: Sequence[int] = ()) -> Tally:
        size, *halves = values
        exact = {
            name: (whole or 0) + Fraction(fraction or 0, _SCALE)
            for name, whole, fraction in zip(sums, halves[::2], halves[1::2], strict=True)
        }
        return Tally(int(size or 0), exact, tuple(examples))

    selected = ", ".join([*(f"bool_or({test})" for test in conditions.values()), *totals])
    [whole] = connection.execute(f"SELECT {selected} FROM {relation}").fetchall()
    met = [name for name, found in zip(conditions, whole, strict=False) if found]
    groups: dict[str, list[Tally]] = {name: [] for name in conditions}
    if met:
        flags = [f"({conditions[name]})" for name in met]
        query = f"""SELECT {", ".join(flags)}, min({row}, {EXAMPLES}), {", ".join(totals)}
            FROM {relation} WHERE {" OR ".join(flags)} GROUP BY ALL"""
        for record in connection.execute(query).fetchall():
            group = read(record[len(met) + 1 :], record[len(met)])
            for name in itertools.compress(met, record):
                groups[name].append(group)
    return Tallies(
        read(whole[len(conditions) :]), {name: _combine(found) for name, found in groups.items()}
    )


def tally_where(
    connection: duckdb.DuckDBPyConnection,
    relation: str,
    sums: Mapping[str, str],
    condition: str,
    *,
    count: str = "count(*)",
) -> Tally:
    """Sum the rows of `relation` that meet `condition`."""
    rows = f"(FROM {relation} WHERE {condition})"
    return tally(connection, rows, sums, {"": "true"}, count=count).where[""]


def repeated_keys(
    connection: duckdb.DuckDBPyConnection, relation: str, key: str, rows: int
) -> str | None:
    """SQL that holds for the rows whose `key` repeats, and by chance for a few more; None for none.

    Sorted hashes take a fraction of the memory and time that grouping millions of ids takes.
    `relation` has at most `rows` rows.
    """
    passes = 1 + rows // _HASHES_A_PASS
    repeated = []
    for part in range(passes):
        query = f"SELECT hash({key}) AS digest FROM {relation}"
        if passes > 1:
            query = f"FROM ({query}) WHERE digest % {passes} = {part}"
        batches = connection.sql(query).to_arrow_reader()
        digests = np.concatenate(
            [np.empty(0, np.uint64), *(each[0].to_numpy() for each in batches)]
        )
        digests.sort()
        repeated.append(np.unique(digests[1:][digests[1:] == digests[:-1]]))
    found = pa.table({"digest": np.concatenate(repeated)})
    if not len(found):
        return None
    connection.register("repeated_digests", found)
    table, _ = store(connection, "repeated", "FROM repeated_digests")
    connection.unregister("repeated_digests")
    return f"hash({key}) IN (SELECT digest FROM {table})"


def _combine(tallies: Sequence[Tally]) -> Tally:
    names = {name for each in tallies for name in each.sums}
    return Tally(
        sum(each.count for each in tallies),
        {name: sum((each[name] for each in tallies), Fraction(0)) for name in names},
        tuple(sorted({row for each in tallies for row in each.examples})[:EXAMPLES]),
    )
