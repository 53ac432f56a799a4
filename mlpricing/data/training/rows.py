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
    # Whether claims and costs include those not yet paid.
    completed: bool = False
    # Whether `fit_cost_i` is just `cost_i`, so that their sums need to be taken only once.
    fits_actual_cost: bool = False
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
        """SQL for a number in [0, 1] that depends only on the member, the seed and the purpose."""
        digest = hash_function(self.connection)
        return f"({digest}({digest}(key, {seed * 8 + purpose}::BIGINT))::DOUBLE / {_KEYS})"

    def one(self, selection: str) -> tuple:
        query = f"SELECT {selection} FROM {self.source}"
        if query not in self.answers:
            self.answers[query] = self.connection.execute(query).fetchall()[0]
        return self.answers[query]

    def distinct(self, value: str) -> set:
        # DuckDB's list(DISTINCT ...) would hold every row.
        query = f"SELECT DISTINCT {value} FROM {self.source}"
        return {found for (found,) in self.connection.execute(query).fetchall()}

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
        largest = self.one(", ".join(f"max(abs(({term})::DOUBLE))" for term in distinct))
        scales = [2.0 ** (62 - max(math.frexp(size or 1.0)[1], -900)) for size in largest]
        selection = [f"{sql} AS g{i}" for i, sql in enumerate(by.values())] + [
            f"sum((({term}) * {literal(scale)})::BIGINT)::DOUBLE / {literal(scale)} AS t{i}"
            for i, (term, scale) in enumerate(zip(distinct, scales, strict=True))
        ]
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

    def fingerprint(self, expressions: Sequence[str]) -> str:
        """A short digest of the rows' values, whatever their order."""
        digest, values = hash_function(self.connection), [*expressions, *["weight"] * self.weighted]
        found = self.one(f"count(*), sum({digest}({digest}({', '.join(values)}))::HUGEINT)")
        return hashlib.sha256(repr(found).encode()).hexdigest()[:12]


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
