"""Members' diagnoses: read from claim lines or a table of their own, spelt alike, and grouped."""

from collections.abc import Mapping, Sequence

import duckdb
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.history import CodeGroups, DiagnosisCodes
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.accounting.sources import ColumnList, read_files, settle_periods
from mlpricing.data.database import connect, literal, store
from mlpricing.data.derived.history_columns import code_columns
from mlpricing.data.derived.payments import Payments
from mlpricing.data.periods import period_label, period_spans
from mlpricing.data.reading.table import read_table
from mlpricing.data.reading.text import level_sql, tidy_sql
from mlpricing.errors import InputError
from mlpricing.progress import warn
from mlpricing.scoring.values.headers import Column

# For each code or prefix, the groups that it belongs to.
Groups = Mapping[str, Sequence[str]]

_KEY = "data.history.codes"
# What databases and spreadsheets write where there is no code.
_NO_CODE = "('', 'NULL', 'NA', 'N/A', '#N/A', '<NA>', 'NAN', 'NONE', 'NIL', '-', '--', '?', '\\N')"
# With fewer of a table's members than this in the member table, the ids are likely spelt apart.
_FEW_FOUND = 0.01


def coded_lines(data: DataSection, portfolio: Portfolio, payments: Payments) -> str:
    """Give SQL for the `member`, `period`, `date`, `paid` and `cells` of the claims files' lines.

    A line that repeats another's amount is set aside, but may still hold a code of its own.
    """
    assert portfolio.read_lines
    columns = code_columns(data)
    for alias, column in columns.items():
        if alias not in portfolio.line_columns_found:
            raise InputError(f"{_KEY}: no claims file has the column {column.name!r}.")
    lines = payments.dated(portfolio.read_lines.name)
    period = "period"
    if data.cut:
        period = f"coalesce(period, {period_label('date', data.cut, data.year_starts)})"
    elif data.has_cover:
        # Only its cover may tell a line's period.
        lines += f" LEFT JOIN (SELECT line_id, own_period FROM {portfolio.lines}) USING (line_id)"
        period = "coalesce(period, own_period)"
    return f"""SELECT member, {period} AS period, date, paid, [{", ".join(columns)}] AS cells
        FROM {lines} WHERE outside = 0 AND NOT waiting"""


def coded_table(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    codes: DiagnosisCodes,
    portfolio: Portfolio,
) -> str:
    """Read `codes.path`, and give SQL with the columns of `coded_lines`."""
    ids = ColumnList("member", codes.member or data.member)
    if len(ids.aliases) != len(data.member):
        raise InputError(f"{_KEY}.member must name as many columns as data.member.")
    cells = code_columns(data)
    period = Column(codes.period or str(data.period), "period", required=bool(codes.period))
    columns = ids.columns("text") | cells | {"file_period": period}
    if codes.date:
        columns["known_day"] = Column(codes.date, "date")
    table = read_files(connection, codes.path, columns, codes.format, _KEY)
    if any("/" in period for period in portfolio.all_periods):
        table, _ = settle_periods(connection, table, fiscal=True)
    has_days = codes.date and period_spans(portfolio.all_periods, data.year_starts)
    if not (has_days or "file_period" in table.found):
        raise InputError(
            f"{_KEY}: the table must say when each code became known. Name its `period` column or, "
            "for periods of the calendar, its `date`."
        )
    query = f"""SELECT {ids.as_key()} AS member, file_period AS period,
            {"known_day" if has_days else "NULL::DATE"} AS date, NULL::DATE AS paid,
            [{", ".join(cells)}] AS cells
        FROM {table.name}"""
    _doubt_table(connection, query, portfolio)
    return f"FROM ({query}) WHERE NOT {portfolio.members.horizon.is_later('date')}"


def _doubt_table(connection: duckdb.DuckDBPyConnection, query: str, portfolio: Portfolio) -> None:
    [(rows, unplaced, found)] = connection.execute(
        f"""SELECT count(*), count(*) FILTER (member IS NULL OR (date IS NULL AND period IS NULL)),
                count(*) FILTER (member IN (SELECT member FROM {portfolio.members.rows}))
            FROM ({query})"""
    ).fetchall()
    if unplaced:
        warn(f"{_KEY}: {unplaced:,} of {rows:,} rows lack a member or a time, and are left out.")
    if found < _FEW_FOUND * rows:
        warn(
            f"{_KEY}: only {found:,} of {rows:,} rows are of a member in data.path. See that both "
            "files spell ids alike: 007 is not 7."
        )


def one_code_a_row(
    connection: duckdb.DuckDBPyConnection, lines: str, codes: DiagnosisCodes, groups: Groups | None
) -> str:
    """Give SQL for `lines` with a `code`, or the name of a group, in place of their `cells`."""
    cells = f"(SELECT * EXCLUDE (cells), unnest(cells) AS cell FROM {lines})"
    # Cells repeat, so each is parsed once.
    distinct = f"(SELECT DISTINCT cell FROM {cells} WHERE cell IS NOT NULL)"
    parts = f"(SELECT cell, unnest({_parts_sql('cell')}) AS part FROM {distinct})"
    code = _spelling_sql("part")
    if codes.length:
        code = f"left({code}, {codes.length})"
    found = f"""SELECT DISTINCT cell, {code} AS code FROM {parts}
        WHERE {_spelling_sql("part")} NOT IN {_NO_CODE}"""
    if groups is not None:
        listed = [(prefix, name) for prefix, names in groups.items() for name in names]
        connection.register("code_groups", pd.DataFrame(listed, columns=["prefix", "name"]))
        prefixes = "unnest([left(code, size) FOR size IN range(1, length(code) + 1)])"
        found = f"""SELECT DISTINCT cell, name AS code FROM (
            FROM (SELECT cell, code, {prefixes} AS prefix FROM ({found}))
            JOIN code_groups USING (prefix)
            QUALIFY length(prefix) = max(length(prefix)) OVER (PARTITION BY code))"""
    meanings, _ = store(connection, "cell_codes", found)
    connection.unregister("code_groups")
    return f"SELECT * EXCLUDE (cell) FROM {cells} JOIN {meanings} USING (cell)"


def whole_cells(data: DataSection, portfolio: Portfolio, codes: DiagnosisCodes) -> str:
    """Give `one_code_a_row` for models of release 0.2: each cell of a line in use is a code."""
    code = f"upper(replace(replace({level_sql('cell')}, '.', ''), ' ', ''))"
    if codes.length:
        code = f"left({code}, {codes.length})"
    cells = f"unnest([{', '.join(code_columns(data))}]) AS cell"
    return f"""SELECT member, period, date, paid, {code} AS code
        FROM (SELECT member, own_period AS period, date, paid, {cells} FROM {portfolio.lines})"""


def read_groups(groups: CodeGroups) -> dict[str, list[str]]:
    """Read the user's grouping, with its codes spelt as those of the members are."""
    columns = {
        "listed": Column(groups.code, "text", as_written=True),
        "name": Column(groups.group, "text"),
    }
    # E11* and E11.x stand for all codes that start so, as E11 does.
    prefix = _spelling_sql(r"regexp_replace(listed, '\s*([*%]+|\.[xX-]+)\s*$', '')")
    found: dict[str, set[str]] = {}
    with connect() as connection:
        table = read_table(connection, groups.path, columns, groups.format, key=f"{_KEY}.groups")
        rows = connection.execute(
            f"""SELECT source_file, source_row, {prefix} AS prefix, name,
                    coalesce(prefix IN {_NO_CODE}, true), len({_parts_sql("listed")}) > 1
                        OR regexp_matches(listed, '\\w\\s*[-\u2013]\\s*\\w+\\d')
                FROM {table.name} ORDER BY 1, 2"""
        ).fetchall()
    for file, row, code, name, is_empty, is_many in rows:
        if is_empty or name is None or is_many:
            raise InputError(
                f"{_KEY}.groups: {table.locate(file, row)} needs a group and one code or prefix. "
                "Give each code of a list or a range a row of its own."
            )
        found.setdefault(code, set()).add(name)
    return {code: sorted(found[code]) for code in sorted(found)}


def _parts_sql(cell: str) -> str:
    """Split a cell at commas and the like, and at a space or slash between two codes."""
    text = f"""regexp_replace(upper({tidy_sql(cell)}), '^=|[\\[\\]{{}}"'']', '', 'g')"""
    # A lone 401,9 has a decimal comma.
    text = rf"regexp_replace({text}, '^([A-Z]?\d{{2,3}}),(\d\d?)$', '\1.\2')"
    between = literal(r"(\d[A-Z]*)[ /+]+([A-Z]\d|\d{3})")
    # Twice, since one match takes the digits that the next begins with.
    for _ in range(2):
        text = rf"regexp_replace({text}, {between}, '\1,\2', 'g')"
    return f"regexp_split_to_array({text}, '[,;|]')"


def _spelling_sql(code: str) -> str:
    """E11.9 and e119 are one code, and so are 401.0 and 4010. Only a number was saved as 4010.0."""
    whole = rf"regexp_replace(trim({code}), '^(\d{{4,}})\.0$', '\1')"
    return f"upper(regexp_replace({whole}, '[. ]', '', 'g'))"
