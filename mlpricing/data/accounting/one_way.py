"""Exposure, claims and cost by one factor at a time, each row counted by its weight."""

import math

import duckdb
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import FactorSpec
from mlpricing.data.accounting.inspection import all_benefits
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import literal
from mlpricing.data.small_cells import SmallCells
from mlpricing.scoring.factors import MISSING

MOST_LEVELS = 25
_RANGES = 10
_SUMS = ["exposure", "claims", "cost"]


def one_way_tables(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    portfolio: Portfolio,
    min_members: int = 1,
) -> dict[str, pd.DataFrame]:
    """A table for the period and for each factor and control, by the user's name for it.

    A level of fewer than `min_members` shows only its exposure.
    """
    tables = {}
    if data.period:
        by_period = _sums(connection, portfolio, "period").set_index("level")
        tables[data.period] = by_period.loc[portfolio.periods].reset_index()
    for name, spec in data.read_variables.items():
        if name not in tables:
            table = _by_level if spec.kind == "categorical" else _by_range
            tables[name] = table(connection, portfolio, portfolio.columns[name], spec)
    small = SmallCells.of(connection, portfolio.rows, min_members, data.cells)
    for table in tables.values():
        hidden = small.hidden(table.pop("records"), table["exposure"])
        table.loc[hidden, ["claims", "cost"]] = math.nan
    return {name: _with_ratios(table) for name, table in tables.items()}


def benefit_table(connection: duckdb.DuckDBPyConnection, portfolio: Portfolio) -> pd.DataFrame:
    sums = ", ".join(
        f"[fsum(weight * exposure), fsum(weight * claims_{i}), fsum(weight * cost_{i})]"
        for i in range(len(portfolio.benefits))
    )
    [totals] = connection.execute(f"SELECT {sums} FROM {portfolio.rows}").fetchall()
    table = pd.DataFrame(list(totals), columns=_SUMS)
    table.insert(0, "level", portfolio.benefits)
    return _with_ratios(table)


def _query(portfolio: Portfolio, level: str) -> str:
    benefits = len(portfolio.benefits)
    return f"""SELECT {level} AS level, count(*) AS records, fsum(weight * exposure) AS exposure,
            fsum(weight * ({all_benefits("claims_{i}", benefits)})) AS claims,
            fsum(weight * ({all_benefits("cost_{i}", benefits)})) AS cost
        FROM {portfolio.rows} GROUP BY 1"""


def _sums(connection: duckdb.DuckDBPyConnection, portfolio: Portfolio, level: str) -> pd.DataFrame:
    return connection.execute(f"{_query(portfolio, level)} ORDER BY 1").df()


def _by_level(
    connection: duckdb.DuckDBPyConnection, portfolio: Portfolio, column: str, _: FactorSpec
) -> pd.DataFrame:
    """The most exposed levels, then all the others as one."""
    return connection.execute(
        f"""SELECT if(count(*) > 1, format('({{:,}} other levels)', count(*)),
                coalesce(min(level), '{MISSING}')) AS level, sum(records) AS records,
                fsum(exposure) AS exposure, fsum(claims) AS claims, fsum(cost) AS cost
            FROM (
                SELECT *, if(level IS NULL, {MOST_LEVELS + 1}, least({MOST_LEVELS},
                    row_number() OVER (ORDER BY level IS NULL, exposure DESC, level))) AS place
                FROM ({_query(portfolio, column)}))
            GROUP BY place ORDER BY place"""
    ).df()


def _by_range(
    connection: duckdb.DuckDBPyConnection, portfolio: Portfolio, column: str, spec: FactorSpec
) -> pd.DataFrame:
    """The declared bands; or each of a few values; or ranges of about equal numbers of rows."""
    edges = list(spec.bands or ())
    if not edges:
        # Three significant digits make readable edges, and bound the number of groups.
        digits = f"(2 - floor(log10(greatest(abs({column}), 1e-300))))::INTEGER"
        whole = f"{column} = round({column}) AND abs({column}) < 1e4"
        coarse = f"if({whole}, {column}, round({column}, {digits}))"
        sizes = connection.execute(
            f"""SELECT {coarse} AS value, count(*) AS size, min({column}) = max({column}) AS exact
                FROM {portfolio.rows} WHERE {column} IS NOT NULL GROUP BY 1 ORDER BY 1"""
        ).df()
        if len(sizes) <= 2 * _RANGES and sizes["exact"].all():
            table = _sums(connection, portfolio, column)
            return table.assign(level=[_number(value) for value in table["level"]])
        tenth = _RANGES * (sizes["size"].cumsum() - sizes["size"]) // sizes["size"].sum()
        edges = list(sizes["value"][tenth.diff() > 0])
    place = " + ".join(f"({column} >= {literal(float(edge))})::INTEGER" for edge in edges)
    table = _sums(connection, portfolio, place or f"if({column} IS NULL, NULL, 0)")
    ends = [_number(edge) for edge in (*edges, math.inf)]
    labels = [f"below {ends[0]}", *(f"[{ends[i]}, {ends[i + 1]})" for i in range(len(edges)))]
    return table.assign(level=[MISSING if pd.isna(i) else labels[int(i)] for i in table["level"]])


def _number(value: float) -> str:
    return MISSING if pd.isna(value) else f"{value:.12g}"


def _with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(
        frequency=table["claims"] / table["exposure"],
        severity=table["cost"] / table["claims"].where(table["claims"] > 0),
        pure_premium=table["cost"] / table["exposure"],
    )
