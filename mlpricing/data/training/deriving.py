"""`data.derive` on the member table: reading what the rules need, and adding their columns."""

import dataclasses
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import FactorSpec
from mlpricing.config.derive import FunctionRule, LookupRule, in_working_order, inputs_of
from mlpricing.data.accounting.carried import carried
from mlpricing.data.accounting.joins import member_headers
from mlpricing.data.database import (
    column_types,
    identifier,
    literal,
    spill_file,
    view,
    write_behind,
)
from mlpricing.data.derived.history_columns import text_columns
from mlpricing.data.reading.table import read_frame
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError, nearest
from mlpricing.progress import warn
from mlpricing.scoring.derived_columns import (
    DerivedColumn,
    Expression,
    Function,
    TableLookup,
    as_kind,
    derive,
    find_function,
    kind_of,
    raw_columns,
)
from mlpricing.scoring.expressions import compile_expression
from mlpricing.scoring.values.headers import Column, Kind, matching
from mlpricing.scoring.values.wanted import shorten

__all__ = ["learn_derived", "raw_columns", "with_derived"]

_BATCH_ROWS = 250_000
# The table is saved in model.json, which every quote reads. All ICD-10-CM codes are 75,000.
MOST_LOOKUP_ROWS = 2_000_000
# So many rows are given to a function apart from the rest, and a few of them one by one.
_ROWS_TRIED = 64
_ROWS_TRIED_ALONE = 4
_KINDS: dict[str, Kind] = {
    "categorical": "text",
    "numeric": "number",
    "bands": "number",
    "date": "date",
}


def learn_derived(
    connection: duckdb.DuckDBPyConnection, data: DataSection
) -> tuple[DerivedColumn, ...]:
    """Make the rules of `data.derive` whole: load each table, and settle each column's kind."""
    if not data.derive:
        return ()
    given = _given(data)
    kinds = _ColumnKinds(connection, data, given)
    rules = []
    for name in in_working_order(data.derive):
        try:
            rule = _whole_rule(name, data, kinds)
        except InputError as error:
            raise InputError(f"data.derive.{name}: {error}") from error.__cause__
        read = [column.name for column in rule.columns]
        rules.append(dataclasses.replace(rule, given=[each for each in given if each in read]))
    return tuple(rules)


def _given(data: DataSection) -> list[str]:
    """Find the inputs that no file holds. Only history can still make one that is unknown."""
    headers = member_headers(data)
    ages = [name for name, spec in data.factors.items() if spec.born]
    given = []
    for name, column in inputs_of(data.derive):
        if column in data.derive or column in given:
            continue
        is_read = matching(column, headers) or column == data.period
        if column in ages or (data.history and not is_read):
            given.append(column)
        elif not is_read:
            raise _unknown(name, column, [*headers, *ages, *data.derive])
    return given


def _unknown(name: str, column: str, known: Collection[str], more: str = "") -> InputError:
    return InputError(
        f"data.derive.{name}: there is no column '{shorten(column)}'.{nearest(column, known)}{more}"
    )


class _ColumnKinds:
    """The kind of each input, where its use does not tell: as declared, or as the file shows."""

    def __init__(
        self, connection: duckdb.DuckDBPyConnection, data: DataSection, given: Collection[str]
    ) -> None:
        self._connection = connection
        self._data = data
        self.known: dict[str, Kind] = dict.fromkeys(given, "number")
        if data.period:
            self.known[data.period] = "text"
        self.known |= {name: _KINDS[spec.kind] for name, spec in data.variables.items()}

    def of(self, names: Sequence[str]) -> dict[str, Kind]:
        unknown = [name for name in names if name not in self.known]
        if unknown:
            aliases = {f"asked_{place}": name for place, name in enumerate(unknown)}
            texts = text_columns(self._connection, self._data, aliases)
            self.known |= {
                name: "text" if at in texts else "number" for at, name in aliases.items()
            }
        return {name: self.known[name] for name in names}


def _whole_rule(name: str, data: DataSection, kinds: _ColumnKinds) -> DerivedColumn:
    stated = data.derive[name]
    declared = _KINDS[data.variables[name].kind] if name in data.variables else None
    if isinstance(stated, LookupRule):
        lookup = _lookup(name, stated, declared)
        kinds.known[name] = lookup.gives
        return lookup
    if isinstance(stated, FunctionRule):
        find_function(stated.function)
        found = kinds.of([column for column, kind in stated.columns.items() if kind == "auto"])
        kinds.known[name] = declared or "number"
        own = {column: _KINDS.get(kind) or found[column] for column, kind in stated.columns.items()}
        return Function(name, stated.function, own)
    asked: dict[str, str] = {}
    compile_expression(stated, lambda column: asked.setdefault(column, "number"))
    expression = Expression(name, stated, kinds.of(list(asked)))
    kinds.known[name] = gives = cast(Kind, expression.formula.kind)
    if declared and gives == "date":
        raise InputError("it gives a date, which is no factor. Take its year(), or days_between().")
    if declared == "number" and gives == "text":
        raise InputError("it gives text. Make the factor categorical, or use number().")
    return expression


def _lookup(name: str, rule: LookupRule, declared: Kind | None) -> TableLookup:
    keys = {f"key_{at}": Column(header, "text") for at, header in enumerate(rule.key.values())}

    def read(kind: Kind) -> pd.DataFrame:
        columns = keys | {"value": Column(rule.value, kind)}
        return read_frame(rule.lookup, columns, rule.format, key=f"data.derive.{name}")

    table = read("text")
    if len(table) > MOST_LOOKUP_ROWS:
        raise InputError(
            f"the table has {len(table):,} rows, and the limit is {MOST_LOOKUP_ROWS:,}."
        )
    _require_keys(table, list(keys), list(rule.key.values()))
    if declared == "number":
        table = read("number")
    elif declared is None and not any(re.match(r"0\d", text) for text in table["value"].dropna()):
        with suppress(InputError):
            table = read("number")
    gives = kind_of(table["value"])
    default: Any = rule.default
    if default is not None and gives == "number":
        try:
            default = float(default)
        except ValueError:
            raise InputError(f"the default '{shorten(default)}' is no number.") from None
    return TableLookup(
        name=name,
        key={column: table[alias].tolist() for column, alias in zip(rule.key, keys, strict=True)},
        values=[None if pd.isna(value) else value for value in table["value"].tolist()],
        gives=gives,
        default=default,
        by_prefix=rule.match == "prefix",
    )


def _require_keys(table: pd.DataFrame, aliases: list[str], headers: Sequence[str]) -> None:
    """Refuse a table in which a row has no key, or has that of another."""
    file = table.attrs["files"][0]
    if table.empty:
        raise InputError(f"{file} has no rows.")
    if (empty := table[aliases].isna().any(axis=1)).any():
        row = table["source_row"][empty].iloc[0]
        raise InputError(f"{file}, row {row} has no {' or no '.join(map(repr, headers))}.")
    if (again := table.duplicated(aliases)).any():
        key = table[aliases][again].iloc[0]
        first, second = table["source_row"][(table[aliases] == key).all(axis=1)].iloc[:2]
        raise InputError(
            f"{file} repeats the key '{shorten(', '.join(key))}', in rows {first} and {second}. "
            "Keep one row for each key."
        )


def with_derived(
    rows: Rows, rules: Sequence[DerivedColumn], variables: Mapping[str, FactorSpec]
) -> Rows:
    """Add the columns of `rules`. Those among `variables` become factors of the rows."""
    if not rules:
        return rows
    connection = rows.connection
    for rule in rules:
        for name in set(rule.given) - set(rows.columns):
            made = ", ".join(sorted(set(rows.columns) - set(variables)))
            more = f" History makes {made}." if made else ""
            raise _unknown(rule.name, name, rows.columns, more)
    path = spill_file(connection, "derivation")
    # Another model may have derived a column of the same name from the same rows.
    kept = column_types(connection, rows.source)
    kinds = {name: _KINDS[spec.kind] for name, spec in variables.items()}
    _write(_derived_batches(rows, rules, kinds), path)
    added = {}
    columns = dict(rows.columns)
    for place, rule in enumerate(rules):
        own = f"derived_{place}"
        as_text = (
            own if kinds[rule.name] == "text" else rf"regexp_replace({own}::VARCHAR, '\.0$', '')"
        )
        added[carried(Column(rule.name, "text"))] = as_text
        added[carried(Column(rule.name, kinds[rule.name]))] = own
        if rule.name in variables:
            columns[rule.name] = f"{path.stem}_{place}"
            added[columns[rule.name]] = own
    # Arrow has no type for some of DuckDB's.
    selection = {name: f"{identifier(name)}::{kind}" for name, kind in kept.items()} | added
    listed = ", ".join(f"{sql} AS {identifier(name)}" for name, sql in selection.items())
    query = f"SELECT {listed} FROM read_parquet({literal(str(path))}, hive_partitioning = false)"
    return dataclasses.replace(rows, source=view(connection, "derived", query), columns=columns)


def _write(batches: Iterator[pa.Table], path: Path) -> None:
    first = next(batches)
    texts = [field.name for field in first.schema if not pa.types.is_primitive(field.type)]
    options = {"compression": "none", "use_dictionary": texts, "write_statistics": False}
    with pyarrow.parquet.ParquetWriter(path, first.schema, **options) as file:
        file.write_table(first)
        del first
        write_behind(batches, file.write_table)


def _derived_batches(
    rows: Rows, rules: Sequence[DerivedColumn], kinds: dict[str, Kind]
) -> Iterator[pa.Table]:
    """Give the rows with `derived_0` and so on. The first batch completes `kinds`."""
    aliases = {column: carried(column) for column in raw_columns(rules)}
    for rule in rules:
        aliases |= {own: rows.columns[own.name] for own in rule.columns if own.name in rule.given}
    reader = rows.connection.sql(f"FROM {rows.source}").to_arrow_reader(_BATCH_ROWS)
    unlisted = Counter[str]()
    for number, table in enumerate(_at_least_one(reader)):
        read = {own: table[alias].to_pandas(date_as_object=False) for own, alias in aliases.items()}
        made = derive(rules, read.__getitem__)
        for place, rule in enumerate(rules):
            kind = kinds.setdefault(rule.name, kind_of(made[rule.name]))
            if isinstance(rule, Function) and number == 0:
                _require_row_by_row(rule, _inputs(rule, read, made), made[rule.name])
            if (
                isinstance(rule, TableLookup)
                and rule.default is None
                and pd.isna(made[rule.name]).any()
            ):
                unlisted[rule.name] += rule.count_unlisted(_inputs(rule, read, made))
            table = table.append_column(
                f"derived_{place}", _arrow(rule.name, made[rule.name], kind)
            )
        yield table
    for name, count in (+unlisted).items():
        warn(
            f"data.derive.{name}: the table lacks the key of {count:,} of the rows, so their value "
            "is missing. Add their keys, spelt alike (007 is not 7), or give a `default`."
        )


def _at_least_one(reader: pa.RecordBatchReader) -> Iterator[pa.Table]:
    is_empty = True
    for batch in reader:
        is_empty = False
        yield pa.Table.from_batches([batch])
    if is_empty:
        yield reader.schema.empty_table()


def _inputs(
    rule: DerivedColumn, read: Mapping[Column, Any], made: Mapping[str, Any]
) -> dict[Column, Any]:
    return {
        own: as_kind(own.name, made[own.name] if own.name in made else read[own], own.kind)
        for own in rule.columns
    }


def _arrow(name: str, values: Any, kind: Kind) -> pa.Array:
    try:
        array = pa.array(as_kind(name, values, kind), from_pandas=True)
    except InputError as error:
        raise InputError(f"data.derive.{name}: {error}") from None
    return array.cast(pa.string()) if kind == "text" else array


def _require_row_by_row(rule: Function, inputs: Mapping[Column, Any], together: Any) -> None:
    """Refuse a function such as a rank or a z-score, which would price a lone member otherwise."""
    some = np.unique(np.linspace(0, len(together) - 1, min(_ROWS_TRIED, len(together))).astype(int))
    alone = some[:: _ROWS_TRIED // _ROWS_TRIED_ALONE, None]
    # A function may treat only the rare missing value by the others, as in filling in their mean.
    missing = (np.flatnonzero(pd.isna(values))[:1] for values in inputs.values())
    for places in (some[::-1], *alone, *filter(len, missing)):
        try:
            apart = rule.apply({column: values[places] for column, values in inputs.items()})
        except InputError as error:
            raise InputError(
                f"data.derive.{rule.name}: on a few rows, as at a quote, {error}"
            ) from error.__cause__
        if not _are_alike(apart, together[places]):
            raise InputError(
                f"data.derive.{rule.name}: {rule.function} gives a row another value among other "
                "rows, so a quote would differ from training. Use each row's own values alone: "
                "write a mean or the edges of bins as numbers."
            )


def _are_alike(first: Any, second: Any) -> bool:
    if kind_of(first) == kind_of(second) == "number":
        # A product of matrices may differ in its last digits with the number of rows.
        return np.allclose(first, second, rtol=1e-6, atol=1e-12, equal_nan=True)
    texts = [pd.Series(as_kind("", each, "text"), dtype=object) for each in (first, second)]
    return texts[0].equals(texts[1])
