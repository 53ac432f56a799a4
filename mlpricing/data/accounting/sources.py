"""A table's files as one view, in which each row has its period and lists of columns add up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import duckdb
import pandas as pd

from mlpricing.config.base import Database
from mlpricing.config.data_parts import listed
from mlpricing.config.reading import ReadOptions
from mlpricing.data.database import literal, view
from mlpricing.data.periods import as_fiscal_years, canonical_period, periods_in_names
from mlpricing.data.reading.opening import list_files
from mlpricing.data.reading.table import SourceView, column_names, read_table
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.values.headers import Column, Kind, bare_name

# A row's id is its file's position times this, plus its row number.
ROWS_A_FILE = 2**32


@dataclass(frozen=True)
class ColumnList:
    """One column or several, read under aliases that start with `alias`."""

    alias: str
    names: str | tuple[str, ...] | None

    @property
    def aliases(self) -> list[str]:
        return [f"{self.alias}_{position}" for position in range(len(listed(self.names)))]

    def columns(self, kind: Kind) -> dict[str, Column]:
        named = zip(self.aliases, listed(self.names), strict=True)
        return {alias: Column(name, kind) for alias, name in named}

    def added_up(self) -> str:
        """SQL for the sum, which is NULL when all the columns are empty."""
        if len(self.aliases) < 2:
            return self.aliases[0] if self.aliases else "NULL::DOUBLE"
        total = " + ".join(f"coalesce({alias}, 0)" for alias in self.aliases)
        # Rounded, so that 0.1 + 0.2 - 0.3 is no cost.
        return (
            f"CASE WHEN coalesce({', '.join(self.aliases)}) IS NOT NULL THEN round({total}, 9) END"
        )

    def as_key(self) -> str:
        """SQL that joins the texts into one, which is NULL when all of them are empty."""
        if len(self.aliases) < 2:
            return self.aliases[0] if self.aliases else "NULL::VARCHAR"
        joined = " || chr(31) || ".join(f"coalesce({alias}, '')" for alias in self.aliases)
        return f"CASE WHEN coalesce({', '.join(self.aliases)}) IS NOT NULL THEN {joined} END"


def files_by_name(source: Any, period: str, options: ReadOptions | None) -> dict[str, list] | None:
    """The files of each period, if their names tell it and they have no column for it."""
    if isinstance(source, dict | pd.DataFrame | Database):
        return None
    files = list_files(source, "data")
    periods = periods_in_names([str(file) for file in files])
    if periods is None:
        return None
    headers = column_names(source, options)
    if bare_name(period) in map(bare_name, headers) or nearest(period, headers):
        return None
    by_period: dict[str, list[Path]] = {}
    for named, file in zip(periods, files, strict=True):
        by_period.setdefault(named, []).append(file)
    return by_period


def read_files(
    connection: duckdb.DuckDBPyConnection,
    source: Any,
    columns: Mapping[str, Column],
    options: ReadOptions | None,
    key: str,
    notices: Callable[[str, Sequence[Any]], bool] | None = None,
) -> SourceView:
    """As `read_table`; a `source` with files for each period also fills `file_period`."""
    if not isinstance(source, dict):
        return read_table(
            connection, source, columns, options, key=key, additive=True, notices=notices
        )
    files = [
        (canonical_period(period, f"{key}.path"), file)
        for period, paths in source.items()
        for file in list_files(paths, key)
    ]
    stated = columns.get("file_period")
    if stated:
        columns = {**columns, "file_period": replace(stated, required=False)}
    table = read_table(
        connection,
        [file for _, file in files],
        columns,
        options,
        key=key,
        additive=True,
        notices=notices,
    )
    if not stated:
        return table
    given = f"[{', '.join(literal(period) for period, _ in files)}][source_file + 1]"
    if "file_period" in table.found:
        _refuse_other_periods(connection, table, given, stated.name, key)
    query = f"SELECT * REPLACE ({given} AS file_period) FROM {table.name}"
    name = view(connection, "by_period", query)
    return replace(table, name=name, found=table.found | {"file_period"})


def settle_periods(
    connection: duckdb.DuckDBPyConnection, table: SourceView, fiscal: bool
) -> tuple[SourceView, Sequence[str]]:
    """The table and its periods. Only all its files together tell whether 2008-09 is a month."""
    if "file_period" not in table.found:
        return table, []
    query = f"SELECT DISTINCT file_period FROM {table.name} WHERE file_period IS NOT NULL"
    periods = [period for (period,) in connection.execute(query).fetchall()]
    if not (years := as_fiscal_years(periods, fiscal)):
        return table, periods
    cases = " ".join(f"WHEN {literal(old)} THEN {literal(new)}" for old, new in years.items())
    query = f"""SELECT * REPLACE (CASE file_period {cases} ELSE file_period END AS file_period)
        FROM {table.name}"""
    table = replace(table, name=view(connection, "fiscal_years", query))
    return table, list({years.get(period, period) for period in periods})


def _refuse_other_periods(
    connection: duckdb.DuckDBPyConnection, table: SourceView, given: str, column: str, key: str
) -> None:
    found = connection.execute(
        f"""SELECT source_file, source_row, file_period, {given} FROM {table.name}
            WHERE replace(file_period, '/', '-') <> replace({given}, '/', '-')
            ORDER BY ALL LIMIT 1"""
    ).fetchall()
    for file, row, stated, period in found:
        raise InputError(
            f"{table.locate(file, row)}: column {column!r} says {stated}, but {key}.path gives "
            f"the file the period {period}. List the files without periods, or rename `period`."
        )
