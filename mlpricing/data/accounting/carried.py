"""Columns of the member table that travel with its rows, and take no part in any price."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import FactorSpec
from mlpricing.data.reading.numbers import number_sql, style_sql
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column, bare_name
from mlpricing.scoring.values.numbers import Style

# A column with no more numbers than this is shown value by value, as codes and grades should be.
_FEW_VALUES = 20


@dataclass(frozen=True)
class SegmentValues:
    """SQL for a segment's levels, or for its numbers. `bands` are the edges that the user gave."""

    sql: str
    is_number: bool
    bands: tuple[float, ...] | None = None


def carried(column: Column) -> str:
    """Give the SQL name under which the portfolio's rows hold `column`."""
    digest = hashlib.sha256(column.name.encode()).hexdigest()[:12]
    return f"carried_{column.kind}_{digest}"


def segment_values(
    connection: duckdb.DuckDBPyConnection,
    relation: str,
    data: DataSection,
    factors: Mapping[str, str] | None = None,
) -> dict[str, SegmentValues]:
    """Say how each of `data.segments` is had from `relation`, which carries `segment_columns`.

    `factors` gives the SQL name of each factor in it, which a segment may name too.
    """
    types = dict(row[:2] for row in connection.execute(f"DESCRIBE FROM {relation}").fetchall())
    by_name = {bare_name(name): alias for name, alias in (factors or {}).items()}
    specs = {bare_name(name): spec for name, spec in data.variables.items()}
    found = {}
    for (name, spec), column in zip(data.segment_specs.items(), data.segment_columns, strict=True):
        alias = carried(column)
        if spec is None and bare_name(name) in by_name:
            alias = by_name[bare_name(name)]
            spec = specs.get(bare_name(name))
            if spec and spec.kind == "numeric":
                spec = None
        elif not _is_filled(connection, relation, alias) and bare_name(name) in by_name:
            alias = by_name[bare_name(name)]
        elif not (column.required or _is_filled(connection, relation, alias)):
            raise InputError(f"data.segments: no column or factor {name!r} has a value.")
        found[name] = _values(connection, relation, alias, types[alias] == "VARCHAR", spec)
    return found


def _is_filled(connection: duckdb.DuckDBPyConnection, relation: str, alias: str) -> bool:
    query = f"SELECT 1 FROM {relation} WHERE {alias} IS NOT NULL LIMIT 1"
    return bool(connection.execute(query).fetchall())


def _values(
    connection: duckdb.DuckDBPyConnection,
    relation: str,
    alias: str,
    is_text: bool,
    spec: FactorSpec | None,
) -> SegmentValues:
    """Take a column of no stated kind for numbers if it has many, and none is a code like 007."""
    levels = alias
    if not is_text:
        levels = rf"regexp_replace({alias}::VARCHAR, '\.0$', '')"
    if spec and spec.kind == "categorical":
        return SegmentValues(levels, is_number=False)
    if spec and not is_text:
        return SegmentValues(alias, is_number=True, bands=spec.bands)
    [(count, styles, padded)] = connection.execute(
        rf"""SELECT count(level), coalesce(bit_or({style_sql("level")}), 0),
                bool_or(regexp_matches(level, '^0\d'))
            FROM (SELECT DISTINCT {levels} AS level FROM {relation})"""
    ).fetchall()
    if count <= _FEW_VALUES or (is_text and (padded or styles & Style.INVALID)):
        return SegmentValues(levels, is_number=False)
    if not is_text:
        return SegmentValues(alias, is_number=True)
    return SegmentValues(number_sql(alias, "," if styles & Style.COMMA else "."), is_number=True)
