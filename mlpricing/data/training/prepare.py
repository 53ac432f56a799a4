"""From the portfolio to the rows that models see: split, index, cap and shock."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

import duckdb
import pandas as pd

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import literal, store_on_disk
from mlpricing.data.periods import in_time_order
from mlpricing.data.training.adjustments import canonical_period, cap_sql, index_sql, shock_sql
from mlpricing.data.training.binning import learn_levels
from mlpricing.data.training.cells import learn_factor, level_exposure
from mlpricing.data.training.hashing import hash_function
from mlpricing.data.training.rows import Rows, anonymous_key
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.factors import MISSING, Factor, is_number
from mlpricing.scoring.levels import level_text

_DEFAULT_TEST_FRACTION = 0.2


@dataclass(frozen=True)
class Prepared:
    portfolio: Portfolio
    rows: Rows
    # The periods that have training rows, in time order.
    training_periods: tuple[str, ...]
    base_period: str | None
    # What the index, the cap and the shock each changed, as data_summary.json gives it.
    adjustments: dict[str, dict[str, Any]]

    @property
    def training(self) -> Rows:
        return self.rows.where("NOT is_test")

    @property
    def test(self) -> Rows:
        return self.rows.where("is_test")

    def summary_dict(self) -> dict[str, Any]:
        """The content of data_summary.json."""
        return self.portfolio.summary.as_dict() | {"adjustments": self.adjustments}


def prepare(
    connection: duckdb.DuckDBPyConnection, experiment: PricingExperiment, portfolio: Portfolio
) -> Prepared:
    """Apply all but the shock, whose effects may need a fit."""
    data = experiment.data
    rows = _split(connection, portfolio, experiment)
    training = rows.where("NOT is_test")
    if not (present := training.distinct("period")):
        raise InputError("split: it leaves no training rows")
    periods = tuple(period for period in portfolio.periods if period in present)
    base = periods[-1] if periods else None
    if experiment.base_period is not None:
        base = canonical_period(experiment.base_period, "premium.base_period")

    adjustments: dict[str, dict[str, Any]] = {}
    costs = [f"cost_{i}" for i in range(len(rows.benefits))]
    if data.index is not None:
        factor = index_sql(data.index, portfolio.periods, base)
        rows, change = _replaced(rows, {cost: f"{cost} * {factor}" for cost in costs})
        adjustments["index"] = {"base_period": base, "cost": change}
    capped, caps = costs, None
    if data.cap is not None:
        capped, caps = cap_sql(data.cap, rows.where("NOT is_test"))
        excess = " + ".join(f"{kept} - {cost}" for cost, kept in zip(costs, capped, strict=True))
        found = rows.sums({"cost": excess, "rows": f"({excess} < 0)::INTEGER"}).iloc[0]
        adjustments["cap"] = {"at": caps, "rows": int(found["rows"]), "cost": float(found["cost"])}
    fitted = ", ".join(f"{cost} / insured_value AS fit_cost_{i}" for i, cost in enumerate(capped))
    source, as_is = f"(SELECT *, {fitted} FROM {rows.source})", not (caps or data.insured_value)
    rows = dataclasses.replace(rows, source=source, fits_actual_cost=as_is)
    return Prepared(portfolio, rows, periods, base, adjustments)


def corrected(prepared: Prepared, effects: pd.DataFrame, experiment: PricingExperiment) -> Prepared:
    """`prepared` with exposure e·(1 + f), for `effects` of (period, level, effect)."""
    by = experiment.shock.by if experiment.shock else None
    factor = shock_sql(effects, by, experiment.data, prepared.rows)
    rows, change = _replaced(prepared.rows, {"exposure": f"exposure * {factor}"})
    adjustments = prepared.adjustments | {"shock": {"exposure": change}}
    return dataclasses.replace(prepared, rows=rows, adjustments=adjustments)


def learn_factors(
    rows: Rows, experiment: PricingExperiment, base_period: str | None
) -> tuple[tuple[Factor, ...], dict[str, float]]:
    """The factors and controls of `rows`, by name, and the code at which each control is held."""
    data = experiment.data
    factors, held = [], {}
    for name, spec in sorted(data.variables.items()):
        factor = learn_factor(rows, name, spec.kind, spec.bands or (), data.rare_level)
        if name in data.controls:
            factor, held[name] = _control(rows, factor, data.period, base_period)
        factors.append(factor)
    return tuple(factors), held


def _control(
    rows: Rows, factor: Factor, period: str | None, base_period: str | None
) -> tuple[Factor, float]:
    """The control, ordered if it counts time, and its most exposed code in the base period."""
    name = factor.name
    levels = {level_text(level): size for level, size in level_exposure(rows, name).items()}
    timed = name == period or all(re.fullmatch(r"(19|20)\d\d", level) for level in levels)
    if timed and not is_number(factor):
        factor = learn_levels(name, levels, order=in_time_order(levels))
    if period:
        levels = level_exposure(rows.where(f"period = {literal(base_period)}"), name)
    elif timed:
        levels = {level: 1.0 for level in levels if level == (base_period or max(levels))}
    if not levels:
        raise InputError(
            f"premium.base_period: no training row is of {base_period}, "
            f"so the control {name!r} has no level to be held at"
        )
    level = max(levels, key=levels.__getitem__)
    return factor, float(factor.encode(pd.array([None if level == MISSING else level]))[0][0])


def _replaced(rows: Rows, columns: dict[str, str]) -> tuple[Rows, float]:
    """The rows with `columns` replaced, and the change in their total."""
    change = " + ".join(f"{sql} - {name}" for name, sql in columns.items())
    replacements = ", ".join(f"{sql} AS {name}" for name, sql in columns.items())
    source = f"(SELECT * REPLACE ({replacements}) FROM {rows.source})"
    total = float(rows.sums({"change": change})["change"].iloc[0])
    return dataclasses.replace(rows, source=source), total


def _split(
    connection: duckdb.DuckDBPyConnection, portfolio: Portfolio, experiment: PricingExperiment
) -> Rows:
    split, seed = experiment.split, experiment.seed
    read = Rows(connection, portfolio.rows, portfolio.columns, tuple(portfolio.benefits))
    digest = hash_function(connection)
    keyed = f"SELECT *, {digest}(member) AS key FROM {read.source}"
    if not experiment.data.member or read.one("count(*) - count(member)")[0]:
        factors = [read.columns[name] for name in sorted(read.columns)]
        outcomes = [f"{name}_{i}" for i in range(len(read.benefits)) for name in ("claims", "cost")]
        key = anonymous_key(
            [*factors, "period", "split_value"], ["exposure", "insured_value", *outcomes], digest
        )
        keyed += " WHERE member IS NOT NULL UNION ALL "
        keyed += f"SELECT *, {key} AS key FROM {read.source} WHERE member IS NULL"

    if split.column is not None:
        is_test = f"coalesce(lower(split_value) = lower({literal(split.test)}), false)"
        if not read.one(f"count(*) FILTER ({is_test})")[0]:
            values = sorted(read.distinct("split_value") - {None})[:20]
            hint = nearest(split.test, values) or f" It holds {', '.join(map(repr, values))}."
            raise InputError(f"split.test: no row has {split.test!r} in {split.column!r}.{hint}")
    elif split.from_period is not None:
        first = canonical_period(split.from_period, "split.from_period")
        if not portfolio.periods:
            raise InputError("split.from_period needs data.period")
        ordered = in_time_order({*portfolio.periods, first})
        later = [
            period for period in ordered[ordered.index(first) :] if period in portfolio.periods
        ]
        if not later:
            raise InputError(f"split.from_period: the data ends before {first}, in {ordered[-2]}")
        is_test = f"period IN ({', '.join(map(literal, later))})"
    else:
        fraction = _DEFAULT_TEST_FRACTION if split.fraction is None else split.fraction
        is_test = f"{read.draw(seed, 0)} < {literal(float(fraction))}"
    sampled = f"WHERE {read.draw(seed, 4)} < {experiment.sample}" if experiment.sample else ""
    # Later steps scan the rows many times, and hashing the ids again would be most of each scan.
    query = f"SELECT *, {is_test} AS is_test FROM ({keyed}) {sampled}"
    stored = store_on_disk(connection, "split", query)
    return dataclasses.replace(read, source=f"(SELECT *, exposure AS raw_exposure FROM {stored})")
