"""Rows collapsed to cells.

Poisson, gamma and Tweedie losses depend on the rows only through the sums kept here, so fits and
scores on cells equal those on rows.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.data.accounting.carried import carried
from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.binning import blurred, learn_bands, learn_levels, learn_numeric
from mlpricing.data.training.folds import NO_FOLDS, Folds
from mlpricing.data.training.levels import level_exposure
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.scoring.distinct import distinct_rows
from mlpricing.scoring.factors import Factor, Group, Numeric, Origin, encode
from mlpricing.scoring.values.headers import Column

# Beyond this many distinct values, a seeded sample of as many rows places a factor's bins.
_VALUES_FOR_BINS = 300_000
_BATCH_ROWS = 250_000
_NO_RULE = SmallCells()

Sums = dict[str, np.ndarray]


@dataclass(frozen=True)
class RowCosts:
    """The rows that have a cost, for an error that no sum can give. Their order is not fixed.

    `cost` has the actual total under None, and may have each benefit's cost as it is fitted.
    All are weighted as `Cells.actual` is.
    """

    part: np.ndarray
    exposure: np.ndarray
    cost: dict[str | None, np.ndarray]
    # SQL for a hash of a row's part, and that hash of each part.
    digest: str
    digests: np.ndarray


@dataclass(frozen=True)
class Cells:
    """`codes` has a row for each cell. A cell is made of parts, one for each pair of folds.

    Every sum is weighted but `records`, the number of rows. A weight adds no information, so the
    sums of `benefits` are divided by `unit_weight`, which leaves the effective numbers.
    """

    factors: tuple[Factor, ...]
    codes: np.ndarray
    insured_value: np.ndarray
    folds: Folds
    cell_of_part: np.ndarray
    fold_of_part: np.ndarray
    # What estimators fit, by benefit; and what models are scored on, over all benefits.
    benefits: dict[str, Sums]
    actual: Sums
    # Unseen levels and missing values, counted in rows.
    surprises: Counter[tuple[str, str]]
    # Whether a row of the data already sums many members.
    cell_rows: bool = False
    unit_weight: float = 1.0
    costly: RowCosts | None = None
    # Which groups of these cells are too few members to be priced or shown on their own.
    small: SmallCells = _NO_RULE
    # Whether unpaid claims were added, which makes fractions of the numbers of claims.
    completed: bool = False
    # Some members' rows, for intervals: see `member_rows`.
    members: Any = None
    # With a `Group` factor, all the rows: see `group_rows`.
    group_rows: Any = None


def outcome_terms(claims: str, cost: str) -> dict[str, str]:
    """SQL for every sum of a cell. A row is `paid` when it has both claims and cost."""

    def paid(term: str) -> str:
        return f"CASE WHEN {claims} > 0 AND {cost} > 0 THEN {term} ELSE 0 END"

    return {
        "rows": "1",
        "exposure": "exposure",
        "claims": claims,
        "cost": cost,
        "paid_rows": paid("1"),
        "paid_claims": paid(claims),
        "paid_cost": paid(cost),
        # These hold no prediction. They turn cell-level losses into row-level ones.
        "claims_log": f"CASE WHEN {claims} > 0 THEN {claims} * ln({claims} / exposure) ELSE 0 END",
        "paid_log": paid(f"{claims} * ln({cost} / {claims})"),
        "cost_root": f"sqrt({cost} * exposure)",
        "claims_squares": f"{claims} * {claims} / exposure",
        "cost_squares": f"{cost} * {cost} / exposure",
        "paid_squares": paid(f"{cost} * {cost} / {claims}"),
    }


def cell_keys(rows: Rows, factors: Sequence[Factor]) -> dict[str, str]:
    """SQL for each factor's value in a cell: its level, or a value that stands for its bin."""
    keys = {}
    for factor in factors:
        if isinstance(factor, Group):
            keys[factor.name] = carried(Column(factor.name, "text"))
            continue
        column = rows.columns[factor.name]
        if isinstance(factor, Numeric):
            keys[factor.name] = (
                bin_of(column, factor.cuts, factor.centres) if factor.cuts else column
            )
        else:
            keys[factor.name] = (
                bin_of(column, factor.edges[1:], factor.edges) if factor.edges else column
            )
    return keys


def identical_row_keys(rows: Rows) -> list[str]:
    benefits = range(len(rows.benefits))
    return ["exposure", *(f"{name}_{i}" for i in benefits for name in ("claims", "fit_cost"))]


def collapse(
    rows: Rows,
    factors: Sequence[Factor],
    folds: Folds = NO_FOLDS,
    *,
    keep_rows: bool = False,
    cell_rows: bool = False,
    costly: bool = False,
    benefit_costs: bool = False,
    small: SmallCells = _NO_RULE,
) -> Cells:
    """One cell for each combination of factors; with `keep_rows`, for each distinct row.

    `costly` asks for `Cells.costly`, and `benefit_costs` for each benefit's cost in it.
    """
    groups = {f"factor {name}": sql for name, sql in cell_keys(rows, factors).items()}
    others = ["insured_value", *(identical_row_keys(rows) if keep_rows else [])]
    groups |= {f"key {sql}": sql for sql in others}
    groups |= {"draw 0": folds.sql[0], "draw 1": folds.sql[1]}
    fitted = "cost" if rows.fits_actual_cost else "fit_cost"
    terms = {
        str(i): outcome_terms(f"claims_{i}", f"{fitted}_{i}") | {"actual_cost": f"cost_{i}"}
        for i in range(len(rows.benefits))
    }
    terms["all"] = outcome_terms(rows.total("claims"), rows.total("cost"))
    summed = {
        f"{of} {name}": rows.weigh(sql) for of, own in terms.items() for name, sql in own.items()
    }
    parts = rows.sums(summed | {"records": "1"}, groups, weighted=False)
    records, unit = parts["records"].to_numpy(), unit_weight(rows)

    def sums(of: str, per: float) -> Sums:
        found = {name: parts[f"{of} {name}"].to_numpy() for name in terms[of]}
        found = found if per == 1 else {name: values / per for name, values in found.items()}
        return found | {"records": records}

    columns = {factor.name: parts[f"factor {factor.name}"].array for factor in factors}
    codes, surprises = encode(factors, columns, records)
    keys = np.column_stack([codes, *(parts[f"key {sql}"].to_numpy(float) for sql in others)])
    first, cell_of_part = distinct_rows(keys)
    wants_costly = costly or benefit_costs
    return Cells(
        tuple(factors),
        np.asfortranarray(codes[first]),
        keys[first, len(factors)],
        folds,
        cell_of_part,
        parts[["draw 0", "draw 1"]].to_numpy(np.int8),
        {benefit: sums(str(i), unit) for i, benefit in enumerate(rows.benefits)},
        sums("all", 1),
        surprises,
        cell_rows,
        unit,
        _costly(rows, groups, parts, benefit_costs) if wants_costly else None,
        small,
        rows.completed,
    )


def unit_weight(rows: Rows) -> float:
    """Σw²e / Σwe. Weighted sums over it have the variance of as many unweighted rows (Kish)."""
    if not rows.weighted:
        return 1.0
    plain, squared = rows.sums({"plain": "exposure", "squared": "exposure * weight"}).iloc[0]
    return float(squared / plain) if plain else 1.0


def _costly(rows: Rows, groups: dict[str, str], parts: pd.DataFrame, by_benefit: bool) -> RowCosts:
    """Each row finds its part by a hash of its groups' values, taken alike on both sides."""
    costs: dict[str | None, str] = {None: rows.total("cost")}
    if by_benefit:
        costs |= {benefit: f"fit_cost_{i}" for i, benefit in enumerate(rows.benefits)}
    numbers = [pd.api.types.is_numeric_dtype(parts[name]) for name in groups]

    def digest(values: Iterable[str]) -> str:
        kinds = ("DOUBLE" if is_number else "VARCHAR" for is_number in numbers)
        return f"hash({', '.join(f'({v})::{k}' for v, k in zip(values, kinds, strict=True))})"

    named = parts[list(groups)].set_axis([f"g{i}" for i in range(len(groups))], axis=1)
    listed = rows.connection.from_df(named).project(f"{digest(named.columns)} AS digest")
    places = pd.Index(listed.fetchnumpy()["digest"])
    paying = rows.where(f"{costs[None]} > 0")
    amounts = [f"({rows.weigh(sql)})::DOUBLE" for sql in ("exposure", *costs.values())]
    [size] = paying.one("count(*)")
    part, found, filled = np.empty(size, np.int32), np.empty((len(amounts), size)), 0
    query = f"SELECT {digest(groups.values())}, {', '.join(amounts)} FROM {paying.source}"
    for batch in rows.connection.sql(query).to_arrow_reader(_BATCH_ROWS):
        digests, *values = (column.to_numpy() for column in batch.columns)
        here = slice(filled, filled := filled + len(batch))
        part[here], found[:, here] = places.get_indexer(digests), values
    return RowCosts(
        part=part,
        exposure=found[0],
        cost=dict(zip(costs, found[1:], strict=True)),
        digest=digest(groups.values()),
        digests=places.to_numpy(),
    )


def learn_factor(
    rows: Rows,
    name: str,
    kind: str,
    bands: Sequence[float] = (),
    rare: float = 0.0,
    origin: Origin = Origin.ROW,
) -> Factor:
    """Learn the factor's bins or levels, from these rows alone."""
    if kind == "categorical":
        return replace(learn_levels(name, level_exposure(rows, name), rare), origin=origin)
    column = rows.columns[name]
    count, given, distinct, low, high = rows.one(
        f"count(*), count({column}), approx_count_distinct({column}), min({column}), max({column})"
    )
    present = rows.where(f"{column} IS NOT NULL")
    if distinct > _VALUES_FOR_BINS:
        ends = bin_of(column, [np.nextafter(low, np.inf), high], [1, 0, 1])
        present = present.where(f"{rows.draw(0, 3)} < {_VALUES_FOR_BINS / given} OR {ends} = 1")
    found = present.sums({"exposure": "raw_exposure"}, {"value": column})
    values, exposure = found["value"].to_numpy(float), found["exposure"].to_numpy()
    if kind == "bands":
        return learn_bands(name, bands, values, exposure, given < count)
    factor = replace(learn_numeric(name, values, exposure, given < count), origin=origin)
    return blurred(factor, values) if origin.is_history else factor
