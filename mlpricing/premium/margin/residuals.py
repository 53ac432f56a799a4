"""Members' deviations from each model's premium, summed in DuckDB."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import duckdb
import numpy as np
import pandas as pd

from mlpricing.data.database import literal
from mlpricing.data.reading.raw import fresh_name
from mlpricing.data.training.cells import cell_keys
from mlpricing.data.training.rows import Rows
from mlpricing.premium.margin.outlook import CostOutlook, ResidualSums
from mlpricing.premium.multiplicative import with_cell_values
from mlpricing.premium.period import PricePeriod
from mlpricing.scoring.factors import Factor, encode

# For codes and the fold of each, every model's premium by benefit, per unit of exposure and of
# insured value.
Pricer = Callable[[np.ndarray, np.ndarray], Sequence[Mapping[str, np.ndarray]]]


@dataclass(frozen=True)
class PricedRows:
    """Rows of the history, the factors that encode them, SQL for their fold, and their prices."""

    rows: Rows
    factors: Sequence[Factor]
    fold: str
    pricer: Pricer

    @property
    def _keys(self) -> dict[str, str]:
        keys = cell_keys(self.rows, self.factors)
        return {f"factor {name}": sql for name, sql in keys.items()} | {"fold": self.fold}

    def cells(self, terms: Mapping[str, str]) -> tuple[pd.DataFrame, np.ndarray]:
        """Sum the `terms` by cell and `fold`, and give the codes of those cells."""
        cells = self.rows.sums(terms, self._keys)
        columns = {factor.name: cells[f"factor {factor.name}"].array for factor in self.factors}
        return cells, encode(self.factors, columns)[0]

    def with_values(self, cells: pd.DataFrame, values: Mapping[str, np.ndarray]) -> Rows:
        """Give each row the `values` of its cell."""
        return with_cell_values(self.rows, self._keys, cells, values)


@dataclass(frozen=True)
class Residuals:
    """One model's deviations, and the sums of its premium p over the same rows."""

    deviations: ResidualSums
    level_cost: float  # Σ exposure·p over the rows that set the level
    squares: float  # Σ exposure·p²
    cubes: float  # Σ exposure·p³

    def outlook(
        self, exposure: np.ndarray, premium: np.ndarray, level_error: float = 0
    ) -> CostOutlook:
        """Carry them over to target cells, with deviations in proportion to the premium."""
        expected, squares, cubes = (float((exposure * premium**k).sum()) for k in (1, 2, 3))
        ratios = expected / self.level_cost, squares / self.squares, cubes / self.cubes
        return CostOutlook(self.deviations, expected, *ratios, level_error)


def histories(
    parts: Sequence[PricedRows], period: PricePeriod, sets_level: str, shares: Mapping[str, float]
) -> list[Residuals]:
    """Sum each model's deviations. `sets_level` is SQL for the rows that tell how high prices are.

    A member's rows are summed over stretches as long as the target, since they are correlated.
    Where the rows hold only what the plan pays, `shares` has its share of each benefit.
    """
    connection = parts[0].rows.connection
    queries, sums = zip(*(_deviation_rows(part, sets_level, shares) for part in parts), strict=True)
    by_model = np.sum(sums, axis=0)
    rows = f"({' UNION ALL '.join(queries)})"
    count = len(by_model)
    blocks = period.blocks(period.fitted)
    cases = " ".join(f"WHEN {literal(at)} THEN {block}" for at, block in blocks.items())
    units = fresh_name("deviations")
    block = f"CASE period {cases} END" if blocks else "0"
    connection.execute(f"CREATE TEMP TABLE {units} AS {_units(rows, block, count)}")
    powers = _each(
        count,
        "sum(d{i} * d{i} / w) AS squares{i}",
        "sum(d{i} * d{i} * d{i} / w / w) AS cubes{i}",
        "sum(l{i} * l{i} / w) AS level{i}",
    )
    query = f"SELECT block, {powers} FROM {units} GROUP BY ALL ORDER BY ALL"
    by_block = connection.execute(query).df().set_index("block")
    first, last = _ends(period, blocks)
    of_members = _member_sums(connection, units, count, first, last)
    connection.execute(f"DROP TABLE {units}")
    widening = _widening(connection, rows, by_block, period, blocks)

    results = []
    for i, (level_squares, level_cubes, mixed, ends) in enumerate(of_members):
        squares = by_block[f"squares{i}"]
        wider = widening[i]
        at_first = squares.get(first, 0.0)
        at_last = squares.get(last, 0.0)
        spreads = np.sqrt(by_block[f"level{i}"]).sum()
        renewal = ends * spreads / math.sqrt(at_first) if at_first else 0.0
        figures = [wider * squares.sum(), wider**2 * by_block[f"cubes{i}"].sum()]
        figures += [level_squares, level_cubes, wider * mixed, at_last, renewal]
        # The last bits of a parallel sum differ from run to run.
        deviations = ResidualSums(*(float(f"{figure:.7g}") for figure in figures))
        results.append(Residuals(deviations, *by_model[i].tolist()))
    return results


def _each(count: int, *terms: str) -> str:
    return ", ".join(term.format(i=i) for i in range(count) for term in terms)


def _units(rows: str, block: str, count: int) -> str:
    """A row for each member and block: the weight w, and weighted deviations d and l.

    The w members that it stands for vary apart, so they add d²/w to the variance of their cost.
    Only one was seen, so it adds l², its part that sets the level, to that of the estimate.
    """
    sums = _each(count, "sum(d{i}) AS d{i}", "sum(if(sets_level, d{i}, 0)) AS l{i}")
    return f"""SELECT key, {block} AS block, sum(weighted) / sum(volume) AS w, {sums}
        FROM {rows} GROUP BY 1, 2"""


def _ends(period: PricePeriod, blocks: Mapping[str, int]) -> tuple[int | None, int | None]:
    """The first and last whole blocks. They lie furthest apart, as history and target will."""
    sizes = Counter(blocks.values())
    whole = [block for block, size in sizes.items() if size == max(sizes.values())]
    if period.incomplete and period.period_months >= period.target_months:
        whole = [block for block in whole if block]
    return (min(whole), max(whole)) if len(whole) > 1 else (None, None)


def _member_sums(
    connection: duckdb.DuckDBPyConnection,
    units: str,
    count: int,
    first: int | None,
    last: int | None,
) -> np.ndarray:
    at_first, at_last = (f"block = {literal(block)}" for block in (first, last))
    of_member = _each(
        count,
        "sum(l{i}) AS level{i}",
        "sum(d{i} * d{i} / w) AS squares{i}",
        f"sum(if({at_first}, d{{i}}, 0)) * sum(if({at_last}, d{{i}} / w, 0)) AS ends{{i}}",
    )
    totals = _each(
        count,
        "sum(level{i} * level{i})",
        "sum(level{i} * level{i} * level{i})",
        "sum(level{i} * squares{i})",
        "sum(ends{i})",
    )
    query = f"SELECT {totals} FROM (SELECT {of_member} FROM {units} GROUP BY key)"
    return np.reshape(connection.execute(query).fetchall()[0], (-1, 4))


def _widening(
    connection: duckdb.DuckDBPyConnection,
    rows: str,
    by_block: pd.DataFrame,
    period: PricePeriod,
    blocks: Mapping[str, int],
) -> np.ndarray:
    """For each model, the variance of whole blocks over that of the history's.

    A block that lacks months lacks pairs of them, whose covariance the other pairs give.
    """
    squares = by_block.filter(like="squares").sum().to_numpy()
    sizes = np.array(list(Counter(blocks.values()).values()))
    whole = period.target_months // period.period_months
    pairs = (sizes * (sizes - 1)).sum()
    if not pairs or (sizes >= whole).all():
        return np.ones(len(squares))
    alone = _each(len(squares), "sum(d{i} * d{i} / w)")
    query = f"SELECT {alone} FROM ({_units(rows, 'period', len(squares))})"
    between = np.maximum(squares - connection.execute(query).fetchall()[0], 0)
    return 1 + (sizes.sum() * (whole - 1) / pairs - 1) * between / np.maximum(squares, 1e-300)


def _deviation_rows(
    part: PricedRows, sets_level: str, shares: Mapping[str, float]
) -> tuple[str, np.ndarray]:
    """Give SQL for each row's weighted deviations, and each model's three sums of its premium."""
    rows = part.rows
    moments = {f"moment{k}": f"exposure * insured_value ** {k}" for k in (1, 2, 3)}
    moments["moment1"] = f"if({sets_level}, {moments['moment1']}, 0)"
    cells, codes = part.cells(moments)
    premiums = [
        np.sum([shares.get(benefit, 1.0) * own for benefit, own in by_benefit.items()], axis=0)
        for by_benefit in part.pricer(codes, cells["fold"].to_numpy(int))
    ]
    sums = [[(cells[f"moment{k}"] * premium**k).sum() for k in (1, 2, 3)] for premium in premiums]
    priced = part.with_values(cells, {f"premium{i}": own for i, own in enumerate(premiums)})
    cost = rows.weigh(rows.total("cost"))
    query = f"""
        SELECT key, period, {sets_level} AS sets_level, exposure * insured_value AS volume,
            {rows.weigh("volume")} AS weighted,
            {", ".join(f"{cost} - weighted * premium{i} AS d{i}" for i in range(len(premiums)))}
        FROM {priced.source}"""
    return query, np.array(sums)
