"""The further columns that `data.history` reads, and what kind each is."""

from collections.abc import Collection, Mapping

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import listed
from mlpricing.data.accounting.joins import read_member_table
from mlpricing.data.accounting.portfolio import Portfolio, load_portfolio
from mlpricing.data.accounting.sources import ColumnList
from mlpricing.scoring.values.headers import Column, bare_name


def load_with_history(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    split_column: str | None = None,
    further: Mapping[str, Column] | None = None,
    carried: Collection[Column] = (),
    parting: Collection[Column] = (),
) -> Portfolio:
    """Load the portfolio with the columns that history reads, and any `further` ones by alias."""
    on_lines = data.history and data.history.codes and data.history.codes.path is None
    return load_portfolio(
        connection,
        data,
        split_column,
        member_columns={**_member_columns(connection, data), **(further or {})},
        line_columns=code_columns(data) if on_lines else {},
        summed=[alias for alias, kind in stated_kinds(data).items() if kind == "amount"],
        carried=carried,
        parting=parting,
    )


def _member_columns(connection: duckdb.DuckDBPyConnection, data: DataSection) -> dict[str, Column]:
    """A column without a stated kind is numeric if all of it reads as numbers."""
    if not data.history:
        return {}
    kinds = stated_kinds(data)
    names = dict(zip(kinds, data.history.columns, strict=True))
    unknown = {alias: names[alias] for alias, kind in kinds.items() if kind == "auto"}
    texts = text_columns(connection, data, unknown) if unknown else set()
    return {
        alias: Column(names[alias], "text" if kind == "categorical" or alias in texts else "number")
        for alias, kind in kinds.items()
    }


def stated_kinds(data: DataSection) -> dict[str, str]:
    """By alias, each column's kind as far as the experiment tells it."""
    known = {
        bare_name(name): "categorical" if spec.kind == "categorical" else "numeric"
        for name, spec in data.variables.items()
    }
    for benefit in data.outcome_columns.values():
        outcomes = (*listed(benefit.claims), *listed(benefit.cost))
        known |= dict.fromkeys(map(bare_name, outcomes), "amount")
    columns = data.history.columns if data.history else {}
    return {
        f"past_{place}": known.get(bare_name(name), kind) if kind == "auto" else kind
        for place, (name, kind) in enumerate(columns.items())
    }


def outcome_kinds(data: DataSection) -> dict[str, str]:
    """Tell, by alias, which of the amounts are the experiment's own `claims` or `cost`."""
    outcomes = {
        bare_name(name): outcome
        for benefit in data.outcome_columns.values()
        for outcome in ("claims", "cost")
        for name in listed(getattr(benefit, outcome))
    }
    kinds = stated_kinds(data)
    names = map(bare_name, data.history.columns if data.history else {})
    return {
        alias: outcomes[name]
        for alias, name in zip(kinds, names, strict=True)
        if name in outcomes and kinds[alias] == "amount"
    }


def code_columns(data: DataSection) -> dict[str, Column]:
    """Give the columns of codes by alias. One of several claims files may lack them."""
    if not (data.history and data.history.codes):
        return {}
    codes = data.history.codes
    return {
        alias: Column(name, "text", required=codes.path is not None, as_written=True)
        for alias, name in zip(ColumnList("code", codes.column).aliases, codes.column, strict=True)
    }


def text_columns(
    connection: duckdb.DuckDBPyConnection, data: DataSection, names: Mapping[str, str]
) -> set[str]:
    """The aliases with a word or a code such as 007. The reader judges the numbers' spelling."""
    columns = {alias: Column(name, "text") for alias, name in names.items()}
    table = read_member_table(connection, data, columns).table
    tests = (
        rf"""EXISTS (FROM (SELECT DISTINCT {alias} AS text FROM {table.name})
            WHERE regexp_matches(text, '^0\d|\d[-/:]\d') OR (regexp_matches(text, '\pL')
                AND try_cast(text AS DOUBLE) IS NULL
                AND upper(text) NOT IN ('NA', 'N/A', 'NULL')))"""
        for alias in names
    )
    [found] = connection.execute(f"SELECT {', '.join(tests)}").fetchall()
    return {alias for alias, is_text in zip(names, found, strict=True) if is_text}
