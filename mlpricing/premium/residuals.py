"""Members' deviations from each model's premium, summed in DuckDB."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.database import literal
from mlpricing.data.reading.raw import fresh_name
from mlpricing.data.training.cells import cell_keys
from mlpricing.data.training.rows import Rows
from mlpricing.premium.margin import Outturn, ResidualSums
from mlpricing.scoring.factors import encode
from mlpricing.scoring.model import PricingModel

# For codes and the fold of each, every model's premium per unit of exposure and of insured value.
Pricer = Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]


@dataclass(frozen=True)
class PricedRows:
    """Rows of the history, the model that encodes them, SQL for their fold, and their prices."""

    rows: Rows
    template: PricingModel
    fold: str
    pricer: Pricer


@dataclass(frozen=True)
class History:
    """One model's deviations, and the sums of its premium p over the same rows."""

    deviations: ResidualSums
    level_cost: float  # Σ exposure·p over the rows that set the level
    squares: float  # Σ exposure·p²
    cubes: float  # Σ exposure·p³

    def outturn(self, exposure: np.ndarray, premium: np.ndarray) -> Outturn:
        """For target cells, with deviations in proportion to the premium."""
        expected, squares, cubes = (float((exposure * premium**k).sum()) for k in (1, 2, 3))
        ratios = expected / self.level_cost, squares / self.squares, cubes / self.cubes
        return Outturn(self.deviations, expected, *ratios)


def histories(
    parts: Sequence[PricedRows], periods: Sequence[str], control: str | None
) -> list[History]:
    """A `History` for each model. `periods` are in time order.

    With a `control`, only the rows at its held level tell how high prices should be.
    """
    connection = parts[0].rows.connection
    queries, sums = zip(*(_deviation_rows(part, control) for part in parts), strict=True)
    by_model = np.sum(sums, axis=0)
    models, units = range(len(by_model)), fresh_name("deviations")

    def each(*terms: str) -> str:
        return ", ".join(term.format(i=i) for i in models for term in terms)

    connection.execute(
        f"CREATE TEMP TABLE {units} AS SELECT key, period, sets_level, {each('sum(d{i}) AS d{i}')} "
        f"FROM ({' UNION ALL '.join(queries)}) GROUP BY key, period, sets_level"
    )
    powers = each("sum(d{i} * d{i}) AS s{i}", "sum(d{i} * d{i} * d{i}) AS c{i}")
    by_period = connection.execute(
        f"SELECT period, sets_level, {powers} FROM {units} GROUP BY ALL ORDER BY ALL"
    ).df()
    # The first and last periods lie furthest apart, as the history and the target will.
    first, last = (periods[0], periods[-1]) if len(periods) > 1 else (None, None)
    is_first, is_last = (f"period = {literal(period)}" for period in (first, last))
    of_member = ", ".join(
        f"sum(if(sets_level, d{i}, 0)) AS level{i}, sum(d{i} * d{i}) AS squares{i}, "
        f"sum(if({is_first}, d{i}, 0)) * sum(if({is_last}, d{i}, 0)) AS ends{i}"
        for i in models
    )
    totals = each(
        "sum(level{i} * level{i})",
        "sum(level{i} * level{i} * level{i})",
        "sum(level{i} * squares{i})",
        "sum(ends{i})",
    )
    found = connection.execute(
        f"SELECT {totals} FROM (SELECT {of_member} FROM {units} GROUP BY key)"
    ).fetchall()[0]
    connection.execute(f"DROP TABLE {units}")

    results = []
    for i, (*level, ends) in zip(models, np.reshape(found, (-1, 4)), strict=True):
        squares = by_period[f"s{i}"]
        at_first, at_last = (squares[by_period["period"] == at].sum() for at in (first, last))
        spreads = np.sqrt(squares[by_period["sets_level"]]).sum()
        renewal = ends * spreads / math.sqrt(at_first) if at_first else 0.0
        figures = [squares.sum(), by_period[f"c{i}"].sum(), *level, at_last, renewal]
        # The last bits of a parallel sum differ from run to run.
        deviations = ResidualSums(*(float(f"{figure:.7g}") for figure in figures))
        results.append(History(deviations, *by_model[i].tolist()))
    return results


def _deviation_rows(part: PricedRows, control: str | None) -> tuple[str, np.ndarray]:
    """SQL for each row's deviations, and for each model the three sums of a `History`."""
    rows, factors = part.rows, part.template.factors
    keys = [*cell_keys(rows, factors).values(), part.fold]
    cells = rows.sums(
        {f"moment{k}": "exposure" + " * insured_value" * k for k in (1, 2, 3)},
        {f"key{at}": sql for at, sql in enumerate(keys)},
    )
    codes, _ = encode(factors, {f.name: cells[f"key{at}"].array for at, f in enumerate(factors)})
    premiums = part.pricer(codes, cells[f"key{len(factors)}"].to_numpy(int))
    sets_level = np.ones(len(cells), bool)
    if control:
        column = [factor.name for factor in factors].index(control)
        sets_level = codes[:, column] == part.template.held[control]
    sums = [
        [
            (cells[f"moment{k}"] * premium**k * (sets_level if k == 1 else 1)).sum()
            for k in (1, 2, 3)
        ]
        for premium in premiums
    ]

    prices = fresh_name("prices")
    named = {f"premium{i}": premium for i, premium in enumerate(premiums)}
    table = pd.concat([cells, pd.DataFrame(named | {"sets_level": sets_level})], axis=1)
    rows.connection.register(prices, table)
    keyed = ", ".join(f"{sql} AS key{at}" for at, sql in enumerate(keys))
    same = " AND ".join(
        f"own.key{at} IS NOT DISTINCT FROM {prices}.key{at}" for at in range(len(keys))
    )
    deviations = ", ".join(f"cost - volume * premium{i} AS d{i}" for i in range(len(premiums)))
    query = f"""
        SELECT key, period, sets_level, {deviations}
        FROM (SELECT key, period, {rows.total("cost")} AS cost, exposure * insured_value AS volume,
                {keyed} FROM {rows.source}) own
        JOIN {prices} ON {same}"""
    return query, np.array(sums)
