"""The member table as read, and the pieces of it that are in use."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, FactorSpec, Snapshots
from mlpricing.data.accounting.age_sql import age_sql
from mlpricing.data.accounting.exposure import (
    PIECES_A_ROW,
    cut_into_periods,
    date_literal,
    exposure_columns,
    with_exposure,
)
from mlpricing.data.database import view
from mlpricing.data.periods import period_label, period_spans, store_calendar, unit_length
from mlpricing.data.reading.table import SourceView, read_table
from mlpricing.errors import InputError
from mlpricing.scoring.headers import Column

# A row's id is its file's position times this, plus its row number.
ROWS_A_FILE = 2**32


@dataclass(frozen=True)
class Members:
    """`rows` has every row, with the `reason` to set it aside, and `usable` those without one.

    A usable row is one of the `pieces`, unless its cover is cut into periods. They have `piece`,
    `row_id`, `member`, `period`, `split_value`, `exposure`, `insured_value`, `cover_start`,
    `cover_end`, the factors under the names in `columns`, and the table's own claims and costs.
    """

    table: SourceView
    rows: str
    usable: str
    pieces: str
    columns: Mapping[str, str]
    calendar: str | None
    file_periods: Sequence[str]

    def locate(self, row_id: int) -> str:
        return self.table.locate(*divmod(row_id, ROWS_A_FILE))

    def declare_all_usable(self, connection: duckdb.DuckDBPyConnection) -> None:
        """Spare every later scan the reading of the columns that the reasons rest on."""
        connection.execute(f"CREATE OR REPLACE VIEW {self.usable} AS FROM {self.rows}")


def read_members(
    connection: duckdb.DuckDBPyConnection, data: DataSection, split_column: str | None
) -> Members:
    table = read_table(connection, data.path, _columns(data, split_column), data.format, key="data")
    has_period = "file_period" in table.found
    cuts = isinstance(data.exposure, CoverDates) and data.cut is not None
    if cuts and not has_period and not data.claims_files:
        raise InputError(
            "data.exposure.cut: a row's cost cannot be placed in the periods that its cover spans. "
            f"Give the member table a column {data.period!r}, or the claims as a `claims_file`."
        )

    periods: list[str] = []
    if has_period:
        query = f"SELECT DISTINCT file_period FROM {table.name} WHERE file_period IS NOT NULL"
        periods = [period for (period,) in connection.execute(query).fetchall()]
    spans = period_spans(periods)
    calendar = store_calendar(connection, spans) if spans else None
    if periods and not spans:
        _refuse_undated_periods(data, min(periods), cuts)

    keyed = _keyed(table, data, calendar)
    timed = with_exposure(f"({keyed})", data, within_period=cuts and has_period)
    rows = view(
        connection,
        "member_rows",
        f"SELECT * REPLACE (coalesce(reason, {_unusable(data, has_period)}) AS reason) "
        f"FROM ({timed})",
    )
    usable = view(connection, "usable_rows", f"FROM {rows} WHERE reason IS NULL")
    used = f"SELECT *, row_id * {PIECES_A_ROW} AS piece FROM {usable}"
    if data.cut and cuts and not has_period:
        used = cut_into_periods(f"({used})", data.cut)

    columns = {name: f"factor_{position}" for position, name in enumerate(data.variables)}
    selected = [
        "piece, row_id, member, period, exposure, insured_value, cover_start, cover_end",
        f"{_split_value(data, split_column)} AS split_value",
        *(
            f"{_factor(data, name, spec, f'read_{columns[name]}')} AS {columns[name]}"
            for name, spec in data.variables.items()
        ),
        *(f"claims_{i}, cost_{i}" for i in range(len(data.outcome_columns))),
    ]
    pieces = view(connection, "pieces", f"SELECT {', '.join(selected)} FROM ({used})")
    return Members(table, rows, usable, pieces, columns, calendar, periods)


def member_key(parts: int) -> str:
    """SQL that joins the columns `member_0`... into one text; NULL when all of them are empty."""
    if parts < 2:
        return "member_0" if parts else "NULL::VARCHAR"
    names = [f"member_{position}" for position in range(parts)]
    joined = " || chr(31) || ".join(f"coalesce({name}, '')" for name in names)
    return f"CASE WHEN coalesce({', '.join(names)}) IS NOT NULL THEN {joined} END"


def _is_period(data: DataSection, name: str) -> bool:
    """Whether `name` stands for the period itself, and so needs no column of its own."""
    spec = data.factors.get(name)
    if name != data.period or (spec and spec.born):
        return False
    # A priced factor is read as `quote` will read it, and not in the spelling of a period.
    return data.cut is not None or (
        name in data.controls and not (spec and spec.kind != "categorical")
    )


def _columns(data: DataSection, split_column: str | None) -> dict[str, Column]:
    columns = {f"member_{i}": Column(name, "text") for i, name in enumerate(data.member)}
    columns |= exposure_columns(data)
    if data.period and not (data.cut and isinstance(data.exposure, Snapshots)):
        columns["file_period"] = Column(data.period, "period", required=not data.cut)
    if data.insured_value:
        columns["sum_insured"] = Column(data.insured_value, "number")
    for position, benefit in enumerate(data.outcome_columns.values()):
        if benefit.claims:
            columns[f"claims_{position}"] = Column(benefit.claims, "number")
        columns[f"cost_{position}"] = Column(benefit.cost, "number")
    for position, (name, spec) in enumerate(data.variables.items()):
        alias = f"read_factor_{position}"
        if spec.born:
            columns[alias] = Column(spec.born, "date")
        elif not _is_period(data, name):
            columns[alias] = Column(name, "text" if spec.kind == "categorical" else "number")
    if split_column and not _is_period(data, split_column):
        columns["split_text"] = Column(split_column, "text")
    return columns


def _keyed(table: SourceView, data: DataSection, calendar: str | None) -> str:
    period = "file_period" if "file_period" in table.found else "NULL::VARCHAR"
    start = end = "NULL::DATE"
    source = table.name
    if data.cut and isinstance(data.exposure, Snapshots):
        period = period_label("snapshot_day", data.cut)
        start = f"date_trunc('{data.cut}', snapshot_day)::DATE"
        end = f"({start} + {unit_length(data.cut)})::DATE"
    elif calendar and (data.cut or any(spec.born for spec in data.factors.values())):
        start, end = "spans.period_start", "spans.period_end"
        source += f" LEFT JOIN {calendar} spans ON file_period = spans.period"
    uncounted = "".join(
        f", NULL::DOUBLE AS claims_{position}"
        for position, benefit in enumerate(data.outcome_columns.values())
        if benefit.claims is None
    )
    return f"""
        SELECT {table.name}.*, source_file::BIGINT * {ROWS_A_FILE} + source_row::BIGINT AS row_id,
            {member_key(len(data.member))} AS member, {period} AS period,
            {start} AS period_start, {end} AS period_end,
            {"sum_insured" if data.insured_value else "1::DOUBLE"} AS insured_value {uncounted}
        FROM {source}"""


def _unusable(data: DataSection, has_period: bool) -> str:
    """SQL for a reason, other than its exposure, to set a row aside."""
    reasons = {
        # No claim can reach such a row, so its exposure alone would lower the price.
        "missing_member": "member IS NULL" if data.claims_files else None,
        "missing_period": "period IS NULL" if has_period else None,
        "no_insured_value": "coalesce(insured_value, 0) <= 0" if data.insured_value else None,
    }
    cases = " ".join(f"WHEN {test} THEN '{name}'" for name, test in reasons.items() if test)
    return f"CASE {cases} END" if cases else "NULL"


def _split_value(data: DataSection, split_column: str | None) -> str:
    if split_column is None:
        return "NULL::VARCHAR"
    return "period" if _is_period(data, split_column) else "split_text"


def _factor(data: DataSection, name: str, spec: FactorSpec, alias: str) -> str:
    if spec.born:
        if isinstance(data.exposure, CoverDates):
            day, end = "cover_start", "cover_end"
        else:
            day, end = "coalesce(period_start, cover_start)", "coalesce(cover_end, period_end)"
        return age_sql(alias, date_literal(spec.at) if spec.at else day, end)
    if not _is_period(data, name):
        return alias
    if spec.kind != "categorical" and data.cut != "year":
        raise InputError(f"data.factors.{name}: a {data.cut} is no number. Make it categorical.")
    return "period" if spec.kind == "categorical" else "left(period, 4)::DOUBLE"


def _refuse_undated_periods(data: DataSection, example: str, cuts: bool) -> None:
    """Refuse what needs the days of periods that have none, such as policy years 1, 2 and 3."""
    fault = f"the periods in column {data.period!r}, such as {example!r}, are not calendar periods"
    if cuts:
        raise InputError(f"data.exposure.cut: {fault}. Name the new periods otherwise.")
    for name, spec in data.factors.items():
        if spec.born and not spec.at and not isinstance(data.exposure, CoverDates | Snapshots):
            raise InputError(f"data.factors.{name}: {fault}. Add `at`, the day to take the age on.")
