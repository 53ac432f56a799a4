"""The lines of all claims files as one table."""

import datetime
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import duckdb

from mlpricing.config.base import Database
from mlpricing.config.claims_file import ClaimsFile
from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, listed
from mlpricing.data.accounting.exposure import date_literal
from mlpricing.data.accounting.member_columns import days_hint
from mlpricing.data.accounting.members import Members
from mlpricing.data.accounting.problems import Ledger, some
from mlpricing.data.accounting.selection import ColumnTest, all_of, one_of
from mlpricing.data.accounting.sources import ROWS_A_FILE, ColumnList, read_files, settle_periods
from mlpricing.data.accounting.tally import tally_where
from mlpricing.data.database import literal, store, view
from mlpricing.data.reading.table import SourceView, header_of
from mlpricing.data.statuses import MOST_STATUSES, counted_statuses, is_pending, may_hold_statuses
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
    `paid_later` is SQL that tells those. `left_out` has the lines that `read` lacks, as `where` or
    `known_until` asks, each with its `reason`.
    """

    name: str
    read: str
    tables: Sequence[SourceView]
    as_of: datetime.date | None
    paid_later: str | None
    left_out: str | None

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
    ledger: Ledger,
) -> Lines:
    tables: list[SourceView] = []
    queries = []
    first_as_of = next((file.as_of for file in data.claims_files if file.as_of), None)
    amounts_read: set[tuple[object, str]] = set()
    for position, file in enumerate(data.claims_files):
        key = "data.claims_file"
        if isinstance(data.claims_file, tuple):
            key += f".{position}"
        tests = [
            ColumnTest.of(f"{key}.where", name, f"where_{place}", condition, is_number=False)
            for place, (name, condition) in enumerate((file.where or {}).items())
        ]
        wanted = all_of(tests)
        columns = {**_columns(data, file), **further}
        columns |= {test.alias: Column(test.name, test.kind) for test in tests}
        table = read_files(connection, file.path, columns, file.format, key, may_hold_statuses)
        for test in tests:
            test.note_spellings(connection, table.name, ledger)
        _note_statuses(connection, table, file, wanted, ledger)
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
                {literal(file.keep_duplicates)} AS keep_duplicates, {wanted} AS wanted,
                {date_literal(file.as_of or first_as_of)} AS own_as_of
                {"".join(f", {alias}" for alias in further)}
            FROM {source}""")
        tables.append(table)
    every = " UNION ALL ".join(queries)
    query = f"""SELECT * EXCLUDE (wanted), CASE WHEN NOT wanted THEN 'claims_where'
            WHEN {members.horizon.is_later("date")} THEN 'outside_study'
            WHEN {members.horizon.is_later("paid")} THEN 'paid_later' END AS reason
        FROM ({every})"""
    left_out = None
    if data.known_until is not None or any(file.where for file in data.claims_files):
        left_out = view(connection, "unwanted_lines", f"FROM ({query}) WHERE reason IS NOT NULL")
        query = f"SELECT * EXCLUDE (reason) FROM ({query}) WHERE reason IS NULL"
    else:
        query = f"SELECT * EXCLUDE (wanted) FROM ({every})"
    name = read = view(connection, "claim_lines", query)
    as_of = _last_payment(connection, data, read, members.horizon.day)
    paid_later = None
    if as_of:
        paid_later = f"paid > coalesce(own_as_of, {date_literal(as_of)})"
        name = view(
            connection, "paid_lines", f"FROM {read} WHERE NOT coalesce({paid_later}, false)"
        )
    return Lines(
        name=name, read=read, tables=tables, as_of=as_of, paid_later=paid_later, left_out=left_out
    )


def _last_payment(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    lines: str,
    horizon: datetime.date | None,
) -> datetime.date | None:
    """Find the last day of which payments are known: as stated, or else as the lines show it."""
    if stated := [file.as_of for file in data.claims_files if file.as_of]:
        return min(max(stated), horizon or datetime.date.max)
    if not any(file.paid for file in data.claims_files):
        return None
    # Warehouses mark a line that is not paid yet with a day in 2099 or later.
    [(last,)] = connection.execute(
        f"SELECT max(paid) FROM {lines} WHERE year(paid) < 2099"
    ).fetchall()
    return last


def _refuse_amounts_read_before(
    table: SourceView, file: ClaimsFile, amounts_read: set[tuple[object, str]], key: str
) -> None:
    """Add the table's columns of amounts to `amounts_read`, and refuse one that is there."""
    for label, path, headers in zip(table.files, table.paths, table.headers, strict=True):
        for name in listed(file.cost):
            origin = file.path if isinstance(file.path, Database) else path or key
            column = (origin, header_of(name, headers))
            if column in amounts_read:
                raise InputError(
                    f"{key}.cost: the column {column[1]!r} of {label} is named twice: "
                    "it would count twice."
                )
            amounts_read.add(column)


def _note_statuses(
    connection: duckdb.DuckDBPyConnection,
    table: SourceView,
    file: ClaimsFile,
    wanted: str,
    ledger: Ledger,
) -> None:
    """Warn of a column that no key names, if lines that it calls denied or the like have cost."""
    cost = f"try_cast({ColumnList('amount', file.cost).added_up()} AS {AMOUNT})"
    for alias, header in table.noticed.items():
        lines = f"""(SELECT source_file::BIGINT * {ROWS_A_FILE} + source_row AS row_id,
            {alias} AS status, {cost} AS cost FROM {table.name} WHERE {wanted})"""
        query = f"""SELECT status, coalesce(sum(cost), 0)::DOUBLE FROM {lines}
            GROUP BY status ORDER BY 2 DESC, status LIMIT {MOST_STATUSES + 1}"""
        costs = dict(connection.execute(query).fetchall())
        verdicts = counted_statuses(header, costs)
        doubtful = [status for status, counts in verdicts.items() if not counts and costs[status]]
        if file.paid:
            # Completion takes them for a known part of what is unpaid.
            doubtful = [status for status in doubtful if not is_pending(status)]
        if not doubtful:
            continue
        condition = f"""{one_of("status", [each for each in doubtful if each is not None])}
            OR (status IS NULL AND {literal(None in doubtful)})"""
        found = tally_where(connection, lines, {"cost": "cost"}, condition)
        share = float(found["cost"]) / (sum(map(abs, costs.values())) or 1)
        kept = json.dumps([each for each in costs if verdicts[each]], ensure_ascii=False)
        if None in verdicts.values():
            kept = "[THOSE THAT WERE PAID]"
        ledger.note(
            "claim_status",
            found,
            lambda row: table.locate(*divmod(row, ROWS_A_FILE)),
            "line",
            detail=f"{header} is {some([repr(each) if each else 'empty' for each in doubtful])}",
            effect=f"They carry {share:.1%} of the cost. Name the statuses that count, as in "
            f"`claims_file.where: {{{header}: {kept}}}`.",
        )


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
