"""Member rows in DuckDB, ready to collapse, and the queries that every later step shares."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from mlpricing.data.database import literal
from mlpricing.data.training.hashing import hash_function

_KEYS = literal(2.0**64)
_VALUES_WORTH_KEEPING = 100_000


@dataclass(frozen=True)
class Rows:
    """`source` is a SQL relation with these columns.

    `key`                   a hash that rows share only when they are one member's
    `period`, `is_test`
    `exposure`              corrected for a shock; `raw_exposure` is as it was read
    `insured_value`
    `claims_i`, `cost_i`    for each benefit, with costs restated by the index
    `fit_cost_i`            the same cost, capped and per unit of insured value
    `weight`                if `weighted`: how many such rows it stands for. No other column has it
    and one for each factor, named in `columns`.
    """

    connection: duckdb.DuckDBPyConnection
    source: str
    columns: Mapping[str, str]
    benefits: tuple[str, ...]
    weighted: bool = False
    # Whether no member has several rows.
    one_each: bool = False
    # Whether claims and costs include those not yet paid.
    completed: bool = False
    # Whether `fit_cost_i` is just `cost_i`, so that their sums need to be taken only once.
    fits_actual_cost: bool = False
    # The column whose values are split and folded as wholes: the member, or the member's group.
    unit: str = "key"
    # The relations never change, so the answer to a query is kept for whichever step repeats it.
    answers: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False, compare=False)

    def where(self, condition: str) -> "Rows":
        return dataclasses.replace(self, source=f"(SELECT * FROM {self.source} WHERE {condition})")

    def total(self, column: str) -> str:
        """SQL for the sum of `column`_i over the benefits."""
        terms = [f"{column}_{i}" for i in range(len(self.benefits))]
        return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"

    def weigh(self, term: str) -> str:
        """SQL for `term` times the row's weight."""
        return f"({term}) * weight" if self.weighted else term

    def draw(self, seed: int, purpose: int) -> str:
        """Write SQL for a number in [0, 1] that rests on the unit, the seed and the purpose."""
        digest = hash_function(self.connection)
        return f"({digest}({digest}({self.unit}, {seed * 8 + purpose}::BIGINT))::DOUBLE / {_KEYS})"

    def one(self, selection: str) -> tuple:
        query = f"SELECT {selection} FROM {self.source}"
        if query not in self.answers:
            self.answers[query] = self.connection.execute(query).fetchall()[0]
        return self.answers[query]

    def by_member(self, sums: Mapping[str, str]) -> str:
        """SQL for a relation with a row for each member, and its sum of each term by name."""
        form = "{} AS {}" if self.one_each else "sum({}) AS {}"
        selection = ", ".join(form.format(sql, name) for name, sql in sums.items())
        return f"(SELECT {selection} FROM {self.source}{'' if self.one_each else ' GROUP BY key'})"

    def distinct(self, value: str) -> set:
        # DuckDB's list(DISTINCT ...) would hold every row.
        query = f"SELECT DISTINCT {value} FROM {self.source}"
        if query not in self.answers:
            self.answers[query] = self.connection.execute(query).fetchall()
        return {found for (found,) in self.answers[query]}

    def sums(
        self,
        terms: Mapping[str, str],
        by: Mapping[str, str] | None = None,
        *,
        weighted: bool = True,
    ) -> pd.DataFrame:
        """The sum of each term for each group, sorted by the groups. Both map names to SQL.

        Floating-point sums depend on the order of rows and threads, and a last bit can move a
        tree's split. So terms are summed as integers, in units of 2^-62 of their largest value.
        """
        by = by or {}
        terms = {name: self.weigh(term) if weighted else term for name, term in terms.items()}
        distinct = list(dict.fromkeys(terms.values()))
        selection = [f"{sql} AS g{i}" for i, sql in enumerate(by.values())]
        for i, (term, size) in enumerate(zip(distinct, self._largest(distinct), strict=True)):
            scale = literal(2.0 ** (62 - max(math.frexp(size or 1.0)[1], -900)))
            total = f"sum((({term}) * {scale})::BIGINT)::DOUBLE / {scale}"
            selection.append(f"{'count(*)::DOUBLE' if term == '1' else total} AS t{i}")
        places = ", ".join(str(place + 1) for place in range(len(by)))
        grouping = f"GROUP BY {places} ORDER BY {places}" if by else ""
        query = f"SELECT {', '.join(selection)} FROM {self.source} {grouping}"
        found = (
            self.answers[query] if query in self.answers else self.connection.execute(query).df()
        )
        if found.size <= _VALUES_WORTH_KEEPING:
            self.answers[query] = found
        return pd.DataFrame(
            {name: found[f"g{i}"] for i, name in enumerate(by)}
            | {name: found[f"t{distinct.index(term)}"].fillna(0.0) for name, term in terms.items()}
        )

    def _largest(self, terms: Sequence[str]) -> list[float | None]:
        """Each term's largest size. Most terms recur, so each is asked for only once."""
        known = self.answers.setdefault(f"largest of {self.source}", {"1": 1.0})
        if new := [term for term in terms if term not in known]:
            found = self.one(", ".join(f"max(abs(({term})::DOUBLE))" for term in new))
            known.update(zip(new, found, strict=True))
        return [known[term] for term in terms]

    def fingerprint(self, expressions: Sequence[str]) -> str:
        """A short digest of the rows' values, whatever their order."""
        return self.fingerprints((expressions, "true"))[0]

    def fingerprints(self, *asked: tuple[Sequence[str], str]) -> list[str]:
        """In one scan, the digest of each list of values over the rows that meet its condition."""
        digest = hash_function(self.connection)
        weight = ["weight"] if self.weighted else []
        values = [", ".join([*expressions, *weight]) for expressions, _ in asked]
        totals = {own: f"sum({digest}({digest}({own})))" for own in values}
        # Grouped by the conditions, a list that is asked for twice is hashed once.
        flags = [f"({condition})::BOOLEAN" for _, condition in asked]
        sums = ", ".join(totals.values())
        query = f"SELECT count(*), [{sums}], {', '.join(flags)} FROM {self.source} GROUP BY ALL"
        if query not in self.answers:
            self.answers[query] = self.connection.execute(query).fetchall()
        found = []
        for place, own in enumerate(values):
            groups = [group for group in self.answers[query] if group[0] and group[2 + place]]
            total = sum(group[1][list(totals).index(own)] for group in groups) if groups else None
            pair = sum(group[0] for group in groups), total
            found.append(hashlib.sha256(repr(pair).encode()).hexdigest()[:12])
        return found


def anonymous_key(values: Sequence[str], amounts: Sequence[str], digest: str = "hash") -> str:
    """SQL for the key of a row without a member id.

    Rows with the same `values` are numbered by their `amounts`, so that they scatter, whatever
    the order of the rows or the units of the amounts.
    """
    alike = f"{digest}({', '.join(values)})"
    number = f"row_number() OVER (PARTITION BY {alike} ORDER BY {', '.join(amounts)})"
    return f"{digest}({alike}, {number})"


def bin_of(value: str, cuts: Sequence[float], results: Sequence[float] | np.ndarray) -> str:
    """SQL for the result of the left-closed bin that holds `value`, by binary search."""

    def search(first: int, last: int) -> str:
        if first == last:
            result = results[first]
            return literal(result if isinstance(result, int) else float(result))
        middle = (first + last) // 2
        return (
            f"CASE WHEN {value} < {literal(float(cuts[middle]))} THEN {search(first, middle)} "
            f"ELSE {search(middle + 1, last)} END"
        )

    return f"CASE WHEN {value} IS NOT NULL THEN {search(0, len(cuts))} END"
