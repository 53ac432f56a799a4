"""The lines of all claims files as one table."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import duckdb

from mlpricing.config.claims_file import ClaimsFile
from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, listed
from mlpricing.data.accounting.exposure import date_literal
from mlpricing.data.accounting.member_columns import days_hint
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.sources import ROWS_A_FILE, ColumnList, read_files, settle_periods
from mlpricing.data.database import literal, store, view
from mlpricing.data.reading.table import SourceView, header_of
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column

NO_BENEFIT = "unspecified"
# Decimals add up the same in any order, and a refund cancels its claim exactly.
AMOUNT = "DECIMAL(18, 6)"


@dataclass(frozen=True)
class Lines:
    """`read` has `line_id`, `member`, `period`, `date`, `paid`, `benefit`, `id` and `cost`.

    `amount` is as read. `cost` is a decimal: 0 for an empty amount, NULL for one beyond its range.
    `outside` is -1 before the study, 1 after it, and else 0. `name` lacks those paid after `as_of`.
    """

    name: str
    read: str
    tables: Sequence[SourceView]
    as_of: datetime.date | None

    def locate(self, line_id: int) -> str:
        file, row = divmod(line_id, ROWS_A_FILE)
        for table in self.tables:
            if file < len(table.files):
                break
            file -= len(table.files)
        return table.locate(file, row)


def read_lines(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    members: Members,
    further: Mapping[str, Column],
) -> Lines:
    tables: list[SourceView] = []
    queries = []
    amounts_read: set[tuple[Path, str]] = set()
    for position, file in enumerate(data.claims_files):
        key = "data.claims_file"
        if isinstance(data.claims_file, tuple):
            key += f".{position}"
        table = read_files(
            connection, file.path, {**_columns(data, file), **further}, file.format, key
        )
        _refuse_amounts_read_before(table, file, amounts_read, key)
        if data.year_starts or any("/" in period for period in members.file_periods):
            table, _ = settle_periods(connection, table, fiscal=True)
        period, source = _period(connection, data, members, table, key)
        study = data.exposure if isinstance(data.exposure, CoverDates) else file
        earlier = sum(len(each.files) for each in tables)
        queries.append(f"""
            SELECT (source_file::BIGINT + {earlier}) * {ROWS_A_FILE} + source_row AS line_id,
                {ColumnList("member", data.member).as_key()} AS member, {period} AS period,
                {"care_day" if file.date else "NULL::DATE"} AS date,
                {"paid_day" if file.paid else "NULL::DATE"} AS paid,
                {_benefit(data, file)} AS benefit, {ColumnList("id", file.id).as_key()} AS id,
                {ColumnList("amount", file.cost).added_up()} AS amount,
                try_cast(coalesce(amount, 0) AS {AMOUNT}) AS cost,
                CASE WHEN date < {date_literal(study.since)} THEN -1
                    WHEN date > {date_literal(study.until)} THEN 1 ELSE 0 END::TINYINT AS outside,
                {literal(file.date is not None)} AS has_dates, {literal(file.totals)} AS totals,
                {literal(file.keep_duplicates)} AS keep_duplicates
                {"".join(f", {alias}" for alias in further)}
            FROM {source}""")
        tables.append(table)
    name = read = view(connection, "claim_lines", " UNION ALL ".join(queries))
    as_of = next((file.as_of for file in data.claims_files if file.as_of), None)
    if not as_of and any(file.paid for file in data.claims_files):
        # Warehouses mark a line that is not paid yet with a day in 2099 or later.
        query = f"SELECT max(paid) FROM {read} WHERE year(paid) < 2099"
        [(as_of,)] = connection.execute(query).fetchall()
    if as_of:
        query = f"FROM {read} WHERE coalesce(paid <= {date_literal(as_of)}, true)"
        name = view(connection, "paid_lines", query)
    return Lines(name, read, tables, as_of)


def _refuse_amounts_read_before(
    table: SourceView, file: ClaimsFile, amounts_read: set[tuple[Path, str]], key: str
) -> None:
    """Add the table's columns of amounts to `amounts_read`, and refuse one that is there."""
    for label, path, headers in zip(table.files, table.paths, table.headers, strict=True):
        for name in listed(file.cost):
            column = (path or Path(key), header_of(name, headers))
            if column in amounts_read:
                raise InputError(
                    f"{key}.cost: the column {column[1]!r} of {label} is named twice: "
                    "it would count twice."
                )
            amounts_read.add(column)


def has_benefits(data: DataSection) -> bool:
    return any(file.benefit or file.benefit_name for file in data.claims_files)


def _benefit(data: DataSection, file: ClaimsFile) -> str:
    if file.benefit:
        return f"coalesce(benefit_name, '{NO_BENEFIT}')"
    return literal(file.benefit_name or (NO_BENEFIT if has_benefits(data) else "total"))


def _columns(data: DataSection, file: ClaimsFile) -> dict[str, Column]:
    columns = ColumnList("member", file.member or data.member).columns("text")
    columns |= ColumnList("amount", file.cost).columns("number")
    columns |= ColumnList("id", file.id).columns("text")
    if period := file.period or data.period:
        columns["file_period"] = Column(period, "period", required=file.period is not None)
    if file.date:
        columns["care_day"] = Column(file.date, "date")
    if file.paid:
        columns["paid_day"] = Column(file.paid, "date")
    if file.benefit:
        columns["benefit_name"] = Column(file.benefit, "text")
    return columns


def _period(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    members: Members,
    table: SourceView,
    key: str,
) -> tuple[str, str]:
    """SQL for a line's period, and the relation to select it from."""
    stated = "file_period" if "file_period" in table.found else "NULL::VARCHAR"
    dated = "care_day" in table.found
    if dated and members.calendar:
        days, _ = store(
            connection,
            "period_days",
            f"""SELECT period AS day_period,
                    unnest(range(period_start, period_end, INTERVAL 1 DAY))::DATE AS day
                FROM {members.calendar}""",
        )
        return f"coalesce({stated}, day_period)", f"{table.name} LEFT JOIN {days} ON care_day = day"
    if not data.period or "file_period" in table.found or (dated and data.has_cover):
        return stated, table.name
    if len(members.file_periods) == 1:
        return literal(members.file_periods[0]), table.name
    fix = "name its column under `period`"
    raise InputError(
        f"{key}: the members have periods, but the claims have no column {data.period!r}"
        + (
            f", and a date does not tell a period such as {min(members.file_periods)!r}: {fix}"
            f"{days_hint(members.file_periods)}."
            if dated and members.file_periods
            else f": {fix}, or the day of care under `date`."
        )
    )
