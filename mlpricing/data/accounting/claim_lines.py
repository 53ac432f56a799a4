"""The lines of all claims files as one table."""

from collections.abc import Sequence
from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import ClaimsFile, CoverDates, Snapshots
from mlpricing.data.accounting.members import ROWS_A_FILE, Members, member_key
from mlpricing.data.accounting.repeats import repeated_keys
from mlpricing.data.database import literal, store, view
from mlpricing.data.reading.table import SourceView, read_table
from mlpricing.errors import InputError
from mlpricing.scoring.headers import Column

NO_BENEFIT = "unspecified"
# Decimals add up the same in any order, and a refund cancels its claim exactly.
AMOUNT = "DECIMAL(18, 6)"


@dataclass(frozen=True)
class Lines:
    """`name` has `line_id`, `member`, `period`, `date`, `benefit`, `id`, `amount` and `cost`.

    `amount` is as read. `cost` is a decimal: 0 for an empty amount, NULL for one beyond its range.
    """

    name: str
    tables: Sequence[SourceView]

    def locate(self, line_id: int) -> str:
        file, row = divmod(line_id, ROWS_A_FILE)
        for table in self.tables:
            if file < len(table.files):
                break
            file -= len(table.files)
        return table.locate(file, row)


def read_lines(connection: duckdb.DuckDBPyConnection, data: DataSection, members: Members) -> Lines:
    tables: list[SourceView] = []
    queries = []
    for position, file in enumerate(data.claims_files):
        key = "data.claims_file" + f".{position}" * isinstance(data.claims_file, tuple)
        table = read_table(connection, file.path, _columns(data, file), file.format, key=key)
        period, source = _period(connection, data, members, table, key)
        benefit = f"coalesce(benefit_name, '{NO_BENEFIT}')" if file.benefit else "'total'"
        earlier = sum(len(each.files) for each in tables)
        queries.append(f"""
            SELECT (source_file::BIGINT + {earlier}) * {ROWS_A_FILE} + source_row AS line_id,
                {member_key(len(data.member))} AS member, {period} AS period,
                {"care_day" if file.date else "NULL::DATE"} AS date, {benefit} AS benefit,
                {"claim_id" if file.id else "NULL::VARCHAR"} AS id,
                amount, try_cast(coalesce(amount, 0) AS {AMOUNT}) AS cost,
                {literal(file.date is not None)} AS has_dates,
                {literal(file.keep_duplicates)} AS keep_duplicates
            FROM {source}""")
        tables.append(table)
    return Lines(view(connection, "claim_lines", " UNION ALL ".join(queries)), tables)


def lines_sharing_an_id(
    connection: duckdb.DuckDBPyConnection, data: DataSection, lines: Lines
) -> str | None:
    """A table of the lines whose id repeats for a member, each marked `duplicate` or not."""
    if not any(file.id for file in data.claims_files):
        return None
    named = f"(FROM {lines.name} WHERE id IS NOT NULL AND member IS NOT NULL)"
    repeated = repeated_keys(
        connection, named, "member, id", sum(each.rows for each in lines.tables)
    )
    if repeated is None:
        return None
    # A line that is paid, reversed and paid again is no duplicate: each reversal allows a repeat.
    alike = "PARTITION BY member, id, period, date, benefit, abs(cost), keep_duplicates"
    query = f"""
        SELECT *, NOT keep_duplicates
            AND row_number() OVER ({alike}, sign(cost) ORDER BY line_id) > CASE
                WHEN cost > 0 THEN 1 + count(*) FILTER (cost < 0) OVER ({alike})
                ELSE greatest(1, count(*) FILTER (cost > 0) OVER ({alike})) END AS duplicate
        FROM {named} WHERE {repeated}"""
    return store(connection, "shared_ids", query)[0]


def _columns(data: DataSection, file: ClaimsFile) -> dict[str, Column]:
    names = file.member or data.member
    columns = {f"member_{i}": Column(name, "text") for i, name in enumerate(names)}
    columns["amount"] = Column(file.cost, "number")
    if period := file.period or data.period:
        columns["file_period"] = Column(period, "period", required=file.period is not None)
    if file.date:
        columns["care_day"] = Column(file.date, "date")
    if file.id:
        columns["claim_id"] = Column(file.id, "text")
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
    has_cover = isinstance(data.exposure, CoverDates | Snapshots)
    if not data.period or "file_period" in table.found or (dated and has_cover):
        return stated, table.name
    if len(members.file_periods) == 1:
        return literal(members.file_periods[0]), table.name
    fix = "name its column under `period`"
    raise InputError(
        f"{key}: the members have periods, but the claims have no column {data.period!r}"
        + (
            f", and a date does not tell a period such as {min(members.file_periods)!r}: {fix}."
            if dated and members.file_periods
            else f": {fix}, or the day of care under `date`."
        )
    )
