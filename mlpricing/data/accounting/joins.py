"""The member table with the columns of `data.join`. A join never adds a row."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import Join, Snapshots
from mlpricing.config.reading import ReadOptions
from mlpricing.data.accounting.problems import Ledger, some
from mlpricing.data.accounting.sources import ROWS_A_FILE, files_by_name, read_files
from mlpricing.data.accounting.tally import Tally, repeated_keys, tally_where
from mlpricing.data.database import store_on_disk, view
from mlpricing.data.periods import period_label
from mlpricing.data.reading.table import SourceView, column_names
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column, bare_name
from mlpricing.scoring.values.wanted import ColumnRequest

_ROW_ID = f"source_file::BIGINT * {ROWS_A_FILE} + source_row"
# Columns that say which rows are used, or how much, are needed before cover is cut into periods.
_FIT_AFTER_CUT = ("read_factor_", "carried_", "past_")


@dataclass(frozen=True)
class _Joined:
    """A joined table as read. `pairs` has SQL for each part of the key: ours, then the table's."""

    join: Join
    key: str
    table: SourceView
    pairs: Sequence[tuple[str, str]]
    # The aliases that it fills.
    gives: Sequence[str]

    @property
    def matches(self) -> str:
        return " AND ".join(f"own.{ours} = other.{theirs}" for ours, theirs in self.pairs)

    @property
    def replacements(self) -> list[str]:
        return [f"other.{alias} AS {alias}" for alias in self.gives]

    def locate(self, row_id: int) -> str:
        return self.table.locate(*divmod(row_id, ROWS_A_FILE))


@dataclass(frozen=True)
class MemberTable:
    """With joins, `table` has the column `unjoined`: whether the row lacks a match that it needs.

    `added` are the aliases that joins fill. Those of `after_cut` are empty until `onto_cut_cover`.
    """

    table: SourceView
    added: frozenset[str] = frozenset()
    after_cut: Sequence[_Joined] = ()

    def onto_cut_cover(
        self, connection: duckdb.DuckDBPyConnection, pieces: str, ledger: Ledger
    ) -> str:
        """Join the tables with a row for each period to the query `pieces`, of cover cut so."""
        for other in self.after_cut:
            both = f"""(SELECT *, {_period_key("period")} AS join_period FROM ({pieces})) own
                LEFT JOIN {other.table.name} other ON {other.matches}"""
            if not other.join.optional:
                lacking = f"(SELECT own.row_id FROM {both} WHERE other.source_row IS NULL)"
                ledger.note(
                    "period_without_joined_row",
                    tally_where(connection, lacking, {}, "true"),
                    lambda row_id: self.table.locate(*divmod(row_id, ROWS_A_FILE)),
                    "member period",
                    detail=other.table.files[0],
                    effect="They are priced with that table's columns empty.",
                )
            replaced = f"REPLACE ({', '.join(other.replacements)})" if other.gives else ""
            pieces = f"SELECT own.* EXCLUDE (join_period) {replaced} FROM {both}"
        return pieces


def with_periods_of_files(data: DataSection, ledger: Ledger) -> DataSection:
    """Give each member file its period, if the names tell it and there is no column for it."""
    by_name = data.period and not data.cut and files_by_name(data.path, data.period, data.format)
    if not by_name:
        return data
    ledger.assumptions.append(
        f"The files have no column {data.period!r}, so their names give the periods: "
        f"{', '.join(by_name)}."
    )
    return data.model_copy(update={"path": by_name})


def member_headers(data: DataSection) -> list[str]:
    """List the headers of the member table, then those that only a joined table has."""
    tables: dict[str, DataSection | Join] = {"data": data}
    tables |= {f"data.join.{place}": join for place, join in enumerate(data.join)}
    headers: list[str] = []
    for key, table in tables.items():
        source = next(iter(table.path.values())) if isinstance(table.path, dict) else table.path
        known = set(map(bare_name, headers))
        own = column_names(source, table.format, key=key)
        headers += [header for header in own if bare_name(header) not in known]
    return headers


def read_member_table(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    columns: Mapping[str, Column],
    ledger: Ledger | None = None,
) -> MemberTable:
    """Read `columns`, each from the first table that has it: the members', then those joined."""
    if not data.join:
        return MemberTable(read_files(connection, data.path, columns, data.format, "data"))
    if ledger is None:
        ledger = Ledger()
        data = with_periods_of_files(data, ledger)
    wanted = {**_timing_columns(data), **columns}
    for place, join in enumerate(data.join):
        wanted |= {ours: Column(name, "text") for name, ours, _ in _key_parts(data, join, place)}
    first_key = {ours for _, ours, _ in _key_parts(data, data.join[0], 0)}
    table = _read_some(connection, data.path, data.format, "data", wanted, first_key)
    period = _period_sql(data, table)
    name = view(
        connection,
        "unjoined",
        f"SELECT *, false AS unjoined, {_period_key(period)} AS join_period FROM {table.name}",
    )
    headers = list(table.headers)
    found = set(table.found)
    after_cut = []
    lacking = []
    for place, join in enumerate(data.join):
        pending = {alias: column for alias, column in wanted.items() if alias not in found}
        own_key = {ours: wanted[ours] for _, ours, _ in _key_parts(data, join, place)}
        _require(own_key, found, headers, f"data.join.{place}.key: {table.files[0]}")
        other = _read_joined(connection, data, place, pending, period)
        headers = [[*own, *other.table.headers[0]] for own in headers]
        found |= set(other.gives)
        if period is None and ("join_period", "join_period") in other.pairs:
            _refuse_before_cut(other, wanted)
            after_cut.append(other)
            continue
        name, unmatched = _join(connection, name, other, ledger)
        if unmatched:
            lacking.append(other.table.files[0])
    _require(wanted, found, headers, f"{table.files[0]}, with the tables joined to it,")
    ledger.details["no_joined_row"] = some(lacking)
    # Every later step scans the rows, and must not repeat the joins.
    stored = store_on_disk(connection, "members", f"SELECT * EXCLUDE (join_period) FROM {name}")
    whole = replace(table, name=stored, found=frozenset(found), headers=tuple(headers))
    return MemberTable(whole, frozenset(found - table.found), after_cut)


def _timing_columns(data: DataSection) -> dict[str, Column]:
    """Name what tells a row's period, which a join may need though the caller does not."""
    if data.cut and isinstance(data.exposure, Snapshots):
        return {"snapshot_day": Column(data.exposure.month, "date")}
    if data.period:
        return {"file_period": Column(data.period, "period", required=not data.cut)}
    return {}


def _is_period(data: DataSection, name: str) -> bool:
    return data.period is not None and bare_name(name) == bare_name(data.period)


def _key_parts(data: DataSection, join: Join, place: int) -> list[tuple[str, str, str]]:
    """List the key's columns but the period: our name, and the alias on each side."""
    return [
        (name, f"join_{place}_{part}", f"key_{part}")
        for part, name in enumerate(join.names)
        if not _is_period(data, name)
    ]


def _period_sql(data: DataSection, table: SourceView) -> str | None:
    if data.cut and "snapshot_day" in table.found:
        return period_label("snapshot_day", data.cut, data.year_starts)
    return "file_period" if "file_period" in table.found else None


def _period_key(period: str | None) -> str:
    """Spell 2019/20 and 2019-20 alike: a table alone cannot always tell a year from a month."""
    return f"replace({period}, '/', '-')" if period else "NULL::VARCHAR"


def _read_some(
    connection: duckdb.DuckDBPyConnection,
    source: object,
    options: ReadOptions | None,
    key: str,
    columns: Mapping[str, Column],
    needed: Collection[str],
) -> SourceView:
    """Read those of `columns` that the table has, and refuse one that only some files have."""
    optional = {
        alias: replace(column, required=alias in needed) for alias, column in columns.items()
    }
    table = read_files(connection, source, optional, options, key)
    had = {alias: column for alias, column in columns.items() if alias in table.found}
    if isinstance(source, dict):
        had.pop("file_period", None)
    for label, headers in zip(table.files, table.headers, strict=True):
        ColumnRequest(had).positions(headers, label)
    return table


def _require(
    columns: Mapping[str, Column],
    found: Collection[str],
    headers: Sequence[Sequence[str]],
    label: str,
) -> None:
    absent = {alias: column for alias, column in columns.items() if alias not in found}
    ColumnRequest(absent).positions(list(dict.fromkeys(headers[0])), label)


def _read_joined(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    place: int,
    pending: Mapping[str, Column],
    period: str | None,
) -> _Joined:
    """Read a joined table, and add the period to its key if the key repeats without."""
    join = data.join[place]
    key = f"data.join.{place}"
    parts = _key_parts(data, join, place)
    columns = {theirs: Column(join.names[name], "text") for name, _, theirs in parts}
    needed = set(columns)
    stated = next((theirs for name, theirs in join.names.items() if _is_period(data, name)), None)
    if period_name := stated or data.period:
        columns["file_period"] = Column(period_name, "period", required=False)
    if stated:
        needed.add("file_period")
    table = _read_some(connection, join.path, join.format, key, {**pending, **columns}, needed)
    has_period = "file_period" in table.found
    own_period = _period_key("file_period" if has_period else None)
    query = f"SELECT *, {_ROW_ID} AS row_id, {own_period} AS join_period FROM {table.name}"
    table = replace(table, name=view(connection, "joined_table", query))

    pairs = [(ours, theirs) for _, ours, theirs in parts]
    twins = None if stated else _first_twins(connection, table, pairs)
    if stated or (twins and has_period and (period or data.cut)):
        pairs.append(("join_period", "join_period"))
        twins = _first_twins(connection, table, pairs)
    if twins:
        first, second = (table.locate(*divmod(row_id, ROWS_A_FILE)) for row_id in twins)
        names = [join.names[name] for name, _, _ in parts]
        hint = "add a column to `key`"
        if len(pairs) > len(parts):
            names.append(str(period_name))
        elif data.period:
            hint = f"give the table a column {data.period!r}, or {hint}"
        raise InputError(
            f"{key}.key: {first} and {second} have the same {' and '.join(map(repr, names))}, so "
            f"a member's row would have two matches. Keep one of them, or {hint}. A table with "
            "several rows of cover for a member belongs under `data.path`."
        )
    # Where cover is cut, a joined table's periods are not those of the member's whole row.
    gives = [
        alias
        for alias, column in pending.items()
        if alias in table.found and (alias != "file_period" or column.required)
    ]
    return _Joined(join=join, key=key, table=table, pairs=pairs, gives=gives)


def _first_twins(
    connection: duckdb.DuckDBPyConnection, table: SourceView, pairs: Sequence[tuple[str, str]]
) -> list[int] | None:
    """Find the ids of the first two rows that have the same key."""
    key = ", ".join(theirs for _, theirs in pairs)
    filled = " AND ".join(f"{theirs} IS NOT NULL" for _, theirs in pairs)
    rows = f"(FROM {table.name} WHERE {filled})"
    repeated = repeated_keys(connection, rows, key, table.rows)
    if repeated is None:
        return None
    found = connection.execute(
        f"""SELECT min(row_id, 2) FROM {rows} WHERE {repeated}
            GROUP BY {key} HAVING count(*) > 1 ORDER BY 1 LIMIT 1"""
    ).fetchall()
    return list(found[0][0]) if found else None


def _refuse_before_cut(other: _Joined, wanted: Mapping[str, Column]) -> None:
    for alias in other.gives:
        if not alias.startswith(_FIT_AFTER_CUT):
            raise InputError(
                f"{other.key}: the table has a row for each period, so it is joined once the cover "
                f"is cut, and can give only factors and segments. {wanted[alias].name!r} is needed "
                "before: move it to a table with one row for each member."
            )


def _join(
    connection: duckdb.DuckDBPyConnection, rows: str, other: _Joined, ledger: Ledger
) -> tuple[str, bool]:
    """Give `rows` with the table's columns, and whether some row lacks a match that it needs."""
    costs = [f"coalesce({alias}, 0)" for alias in other.gives if alias.startswith("read_cost_")]
    unused = (
        f"(SELECT other.* FROM {other.table.name} other ANTI JOIN {rows} own ON {other.matches})"
    )
    found = tally_where(connection, unused, {"cost": " + ".join(costs) or "0"}, "true")
    if costs:
        ledger.cost_read += found["cost"]
        ledger.set_aside("cost_without_member", found, other.locate)
    else:
        ledger.note("unused_joined_row", Tally(found.count, {}, found.examples), other.locate)
    if costs or any(alias.startswith("read_claims_") for alias in other.gives):
        _refuse_shared_outcomes(connection, rows, other)
    both = f"{rows} own LEFT JOIN {other.table.name} other ON {other.matches}"
    # Like a claims file, a table of costs lacks the members who had none.
    unmatched = "false" if other.join.optional or costs else "other.source_row IS NULL"
    replaced = [*other.replacements, f"own.unjoined OR {unmatched} AS unjoined"]
    some_lack = connection.execute(f"SELECT 1 FROM {both} WHERE {unmatched} LIMIT 1").fetchall()
    query = f"SELECT own.* REPLACE ({', '.join(replaced)}) FROM {both}"
    return view(connection, "joined", query), bool(some_lack)


def _refuse_shared_outcomes(
    connection: duckdb.DuckDBPyConnection, rows: str, other: _Joined
) -> None:
    shared = connection.execute(
        f"""SELECT other.row_id, count(*) FROM {rows} own JOIN {other.table.name} other
            ON {other.matches} GROUP BY 1 HAVING count(*) > 1 ORDER BY 1 LIMIT 1"""
    ).fetchall()
    for row_id, count in shared:
        raise InputError(
            f"{other.key}: {other.locate(row_id)} holds claims or cost, and matches {count} rows "
            f"of the member table, so it would count {count} times. Name it as a `claims_file`."
        )
