"""`where` as SQL. A user's value enters it only as a literal."""

import datetime
import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.where import ValueRange
from mlpricing.data.accounting.problems import Ledger
from mlpricing.data.database import literal, view
from mlpricing.data.periods import Span, canonical_period, period_span, period_spans
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column, Kind, bare_name
from mlpricing.scoring.values.levels import level_of

_COMPARE = {">=": operator.ge, "<": operator.lt, "<=": operator.le}


@dataclass(frozen=True)
class ColumnTest:
    """What `where` asks of the column or age `name`, whose SQL name is `alias`."""

    name: str
    alias: str
    condition: tuple[str | None, ...] | ValueRange
    kind: Kind
    # The experiment's key for it.
    key: str
    is_age: bool = False

    @classmethod
    def of(
        cls,
        section: str,
        name: str,
        alias: str,
        condition: tuple[str | None, ...] | ValueRange,
        is_number: bool,
    ) -> "ColumnTest":
        """Make the test of a column, which `is_number` if the experiment reads it as one."""
        key = f"{section}.{name}"
        kind: Kind = "number" if is_number else "text"
        if isinstance(condition, ValueRange):
            kind = "number" if all(map(_is_number, condition.bounds.values())) else "date"
        elif is_number:
            for value in condition:
                if value is not None and not _is_number(value):
                    raise InputError(f"{key}: {value!r} is not a number.")
        return cls(name=name, alias=alias, condition=condition, kind=kind, key=key)

    @property
    def sql(self) -> str:
        if isinstance(self.condition, ValueRange):
            tests = [self._bound(*each) for each in self.condition.bounds.items()]
            return f"coalesce({' AND '.join(tests)}, false)"
        values = [self._value(value) for value in self.condition if value is not None]
        empty = literal(None in self.condition)
        return f"if({self.alias} IS NULL, {empty}, {one_of(self.alias, values)})"

    def note_spellings(
        self, connection: duckdb.DuckDBPyConnection, relation: str, ledger: Ledger
    ) -> None:
        """Warn of listed values that `relation` lacks, or also has in another spelling."""
        if isinstance(self.condition, ValueRange):
            return
        listed = {self._value(each): each for each in self.condition if each}
        is_alike = self.sql
        if self.kind == "text" and listed:
            spellings = ", ".join(plain_spelling(literal(value)) for value in listed)
            is_alike = f"{plain_spelling(self.alias)} IN ({spellings})"
        query = f"""FROM (SELECT DISTINCT {self.alias} FROM {relation})
            WHERE {self.alias} IS NOT NULL AND {is_alike} ORDER BY ALL"""
        found = [value for (value,) in connection.execute(query).fetchall()]
        ledger.note_absent(self.name, [listed[value] for value in listed if value not in found])
        ledger.note_unlisted(self.name, [value for value in found if value not in listed])

    def _value(self, text: str) -> str | float:
        return (level_of(text) or text) if self.kind == "text" else float(text)

    def _bound(self, sign: str, bound: int | float | str) -> str:
        if self.kind == "number":
            return f"{self.alias} {sign} {literal(float(bound))}"
        span = period_span(canonical_period(str(bound), self.key))
        if span is None or self.is_age:
            raise InputError(
                f"{self.key}: the bounds must be all numbers or all dates, not {bound!r}."
            )
        return f"{self.alias} {sign} DATE '{_edge(sign, span)}'"


@dataclass(frozen=True)
class Selection:
    """The tests on columns and ages, and apart from them the one on the period."""

    data: DataSection
    tests: Sequence[ColumnTest]
    of_period: tuple[str | None, ...] | ValueRange | None

    @classmethod
    def of(cls, data: DataSection) -> "Selection":
        tests = []
        of_period = None
        factors = {
            bare_name(name): (i, spec) for i, (name, spec) in enumerate(data.read_variables.items())
        }
        for position, (name, condition) in enumerate((data.where or {}).items()):
            if data.period and bare_name(name) == bare_name(data.period):
                of_period = condition
                continue
            place, spec = factors.get(bare_name(name), (0, None))
            is_age = bool(spec and spec.born)
            is_number = bool(spec and spec.kind != "categorical")
            alias = f"factor_{place}" if is_age else f"where_{position}"
            test = ColumnTest.of("data.where", name, alias, condition, is_number)
            tests.append(replace(test, is_age=is_age))
        return cls(data, tests, of_period)

    @property
    def columns(self) -> dict[str, Column]:
        return {test.alias: Column(test.name, test.kind) for test in self.tests if not test.is_age}

    def sql(self, ages: bool, without: Collection[str] = ()) -> str:
        """Test a row on its ages, or else on its columns but those whose aliases are `without`."""
        return all_of(
            [each for each in self.tests if each.is_age == ages and each.alias not in without]
        )

    def apply(
        self,
        connection: duckdb.DuckDBPyConnection,
        rows: str,
        pieces: str,
        periods: Sequence[str],
        ledger: Ledger,
    ) -> tuple[str, list[str] | None]:
        """`pieces` tested on what only they have, an age or a cut period; and the periods kept."""
        if not self.data.where:
            return pieces, None
        passes = f"selected AND {self.sql(ages=True)}"
        kept = None
        for test in self.tests:
            test.note_spellings(connection, pieces if test.is_age else rows, ledger)
        if self.of_period:
            query = f"SELECT DISTINCT period FROM {pieces}"
            periods = periods or [period for (period,) in connection.execute(query).fetchall()]
            kept, absent = self.periods(periods)
            ledger.note_absent(str(self.data.period), absent)
            passes += f" AND {one_of('period', kept)}"
        query = f"SELECT * REPLACE ({passes} AS selected) FROM {pieces}"
        return view(connection, "tested_pieces", query), kept

    def periods(self, periods: Sequence[str]) -> tuple[list[str], list[str]]:
        """The `periods` that are kept, and the listed values that keep none.

        A year stands for all its months or quarters.
        """
        if self.of_period is None:
            return list(periods), []
        spans = period_spans(periods, self.data.year_starts) or {}

        def passing(value: object, *signs: str) -> set[str]:
            named = canonical_period(str(value), f"data.where.{self.data.period}", periods)
            return {
                period
                for period in periods
                if all(self._passes(period, sign, named, spans) for sign in signs)
            }

        if isinstance(self.of_period, ValueRange):
            each_bound = [passing(bound, sign) for sign, bound in self.of_period.bounds.items()]
            return sorted(set.intersection(*each_bound)), []
        kept = {value: passing(value, ">=", "<=") for value in self.of_period if value}
        return sorted(set().union(*kept.values())), [value for value in kept if not kept[value]]

    def _passes(self, period: str, sign: str, bound: str, spans: Mapping[str, Span]) -> bool:
        own, other = (
            spans.get(each) or period_span(each, self.data.year_starts) for each in (period, bound)
        )
        if own and other:
            return bool(
                _COMPARE[sign](_edge(">=" if sign == ">=" else "<=", own), _edge(sign, other))
            )
        if period.isdigit() and bound.isdigit():
            return bool(_COMPARE[sign](int(period), int(bound)))
        return bool(_COMPARE[sign](period, bound))


def all_of(tests: Sequence[ColumnTest]) -> str:
    return " AND ".join(f"({test.sql})" for test in tests) or "true"


def plain_spelling(text: str) -> str:
    """Give SQL for a text without case, accents, spaces, a last full stop or leading zeros."""
    bare = rf"regexp_replace(strip_accents(lower({text})), '\s|\.$', '', 'g')"
    return rf"regexp_replace({bare}, '^0+(\d+)$', '\1')"


def one_of(column: str, values: Sequence[object]) -> str:
    return f"{column} IN ({', '.join(map(literal, values))})" if values else "false"


def _edge(sign: str, span: Span) -> datetime.date:
    """`to` keeps the whole of the span that it names, and `below` none of it."""
    return span[1] - datetime.timedelta(1) if sign == "<=" else span[0]


def _is_number(value: int | float | str) -> bool:
    try:
        float(value)
    except ValueError:
        return False
    return True
