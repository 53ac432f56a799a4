"""One scan of a raw table: how many rows it has, and how each wanted column is written."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection

from mlpricing.data.database import has_few_levels
from mlpricing.data.reading import numbers, text
from mlpricing.data.reading.raw import RawTable, Request, Shortcut
from mlpricing.data.reading.typed import damaged
from mlpricing.errors import InputError
from mlpricing.scoring.values.date_columns import MOST_DATES
from mlpricing.scoring.values.headers import Kind
from mlpricing.scoring.values.numbers import Style
from mlpricing.scoring.values.wanted import RawColumn, unfit


@dataclass(frozen=True)
class Field:
    """A wanted column in one raw table."""

    table: RawTable
    position: int
    kind: Kind

    @property
    def header(self) -> str:
        return str(self.table.schema.names[self.position]).strip()

    @property
    def value(self) -> str:
        return f"c{self.position}"

    @property
    def stored(self) -> pa.DataType:
        stored = self.table.schema.types[self.position]
        return stored.value_type if pa.types.is_dictionary(stored) else stored

    @property
    def is_mixed(self) -> bool:
        return self.position in self.table.mixed

    @property
    def written(self) -> str:
        """The values that need parsing, as text."""
        written = text.written_sql(self.value, self.stored)
        if self.kind == "number" and self.is_mixed:
            # A true number that is infinite is left in, to be refused with the text.
            return f"(CASE WHEN isfinite(n{self.position}) THEN NULL ELSE {written} END)"
        has_clock = self.kind in ("date", "period") and not pa.types.is_integer(self.stored)
        return text.day_part_sql(written) if has_clock else written

    @property
    def is_ready(self) -> bool:
        """Whether the stored type leaves nothing to parse."""
        stored = self.stored
        if self.kind == "number":
            tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
            return any(test(stored) for test in (*tests, pa.types.is_boolean))
        if self.kind == "date":
            return bool(pa.types.is_date(stored) or pa.types.is_timestamp(stored))
        return self.kind == "text" and not text.is_text(stored)

    def refusal(self, connection: DuckDBPyConnection, condition: str, problem: str) -> InputError:
        """An error that names the first row where `condition` holds, and its value."""
        return self.marked(connection, str).refusal(condition, problem)

    def marked(self, connection: DuckDBPyConnection, sql: Callable[[Any], str]) -> RawColumn[Any]:
        """The column as `scoring` sees it. `sql` gives the condition that a row has a mark."""
        shown = text.written_sql(self.value, self.stored)
        return RawColumn(
            self.table.label,
            self.header,
            lambda mark: self.table.locate(connection, sql(mark), shown),
        )


@dataclass(frozen=True)
class Survey:
    """A raw table, its wanted columns, and by alias what the scan found in each."""

    table: RawTable
    rows: int
    fields: Mapping[str, Field]
    findings: Mapping[str, Any]


def survey_table(connection: DuckDBPyConnection, table: RawTable, request: Request) -> Survey:
    """Scan the table. A text file that proves irregular is read again, line by line."""
    positions = request.positions(table.schema.names, table.label)
    fields = {alias: Field(table, n, request.columns[alias].kind) for alias, n in positions.items()}
    for field in fields.values():
        if content := table.unfit.get(field.position):
            raise unfit(table.label, field.header, content)
    shortcut = table.shortcut

    def again(lost: Shortcut) -> Survey:
        return survey_table(connection, replace(lost.fall_back(), path=table.path), request)

    if shortcut and shortcut.rows is None:
        return again(shortcut)
    try:
        aggregates = [
            "count(*)",
            f"bool_or({_is_empty_sql(table, fields.values())})" if shortcut else "false",
            *(_aggregate_sql(connection, field) for field in fields.values()),
        ]
        rows, has_empty_rows, *findings = connection.execute(
            f"SELECT {', '.join(aggregates)} FROM {table.relation}"
        ).fetchall()[0]
    except (duckdb.OutOfMemoryException, duckdb.InterruptException):
        raise
    except duckdb.Error as error:
        if shortcut:
            return again(shortcut)
        if table.dialect == "parquet":
            raise damaged(table.label, error) from None
        raise
    if shortcut and (rows != shortcut.rows or has_empty_rows):
        if table.lasting:
            connection.execute(f"DROP TABLE {table.relation}")
        return again(shortcut)
    return Survey(table, rows, fields, dict(zip(fields, findings, strict=True)))


def _is_empty_sql(table: RawTable, fields: Collection[Field]) -> str:
    """A row of bare separators or dashes shows as one with no value in the wanted columns."""
    filled = [
        f"{field.value} BETWEEN '0' AND '<' OR {field.value} BETWEEN 'A' AND '^' "
        f"OR {field.value} BETWEEN 'a' AND '~' OR regexp_matches({field.value}, '[\\pL\\pN]')"
        if text.is_text(field.stored)
        else f"{field.value} IS NOT NULL"
        for field in fields or [Field(table, n, "text") for n in range(len(table.schema))]
    ]
    return f"CASE WHEN {' OR '.join(filled)} THEN false ELSE true END"


def _aggregate_sql(connection: DuckDBPyConnection, field: Field) -> str:
    if field.is_ready:
        if field.kind == "number" and pa.types.is_floating(field.stored):
            wide = pa.types.is_float64(field.stored)
            narrow = text.was_narrow_sql(field.value) if wide else "true"
            return (
                f"[bool_or(isinf({field.value})), bool_or(isnan({field.value})), bool_or({narrow})]"
            )
        # Nothing is to be found, but reading the column shows whether the file is whole.
        return f"bit_xor(hash({field.value}))"
    table = field.table
    if (
        field.kind == "text"
        and table.lasting
        and has_few_levels(connection, table.relation, field.value)
    ):
        untidy = f"lambda level: {text.is_untidy_sql('level')}"
        return f"len(list_filter({_distinct_sql(field, field.value)}, {untidy})) > 0"
    if field.kind == "text":
        return f"bool_or({text.is_untidy_sql(field.written)})"
    if field.kind == "number":
        styles = f"coalesce(bit_or({numbers.style_sql(field.written)}), 0)"
        # A column of words is slow to reject row by row, and its top is enough to reject it.
        top = connection.execute(
            f"SELECT {styles} FROM (FROM {table.relation} LIMIT 100)"
        ).fetchall()[0][0]
        return str(top) if top & Style.INVALID else styles
    values = field.value if pa.types.is_integer(field.stored) else field.written
    return f"coalesce(CAST({_distinct_sql(field, values)}[:{MOST_DATES + 1}] AS VARCHAR[]), [])"


def _distinct_sql(field: Field, value: str) -> str:
    """The list of different values. `list(DISTINCT ...)` would hold every row in memory."""
    if field.table.lasting:
        # A scan of one column is cheap here, and faster than a histogram.
        return f"(SELECT list(x) FROM (SELECT DISTINCT {value} AS x FROM {field.table.relation}))"
    return f"map_keys(histogram({value}))"
