"""From the portfolio to the rows that models see: completion, split, history, index and cap."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import duckdb
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import FactorSpec
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import column_types, literal
from mlpricing.data.derived.completion import Completion, complete
from mlpricing.data.periods import canonical_period, in_time_order
from mlpricing.data.training.adjustments import cap_sql, described, index_sql, shock_sql
from mlpricing.data.training.binning import learn_levels
from mlpricing.data.training.cells import learn_factor
from mlpricing.data.training.history import choose_history
from mlpricing.data.training.levels import level_exposure, levels_of_few
from mlpricing.data.training.rows import Rows
from mlpricing.data.training.splitting import split_rows
from mlpricing.errors import UnusableRows
from mlpricing.scoring.factors import MISSING, Factor, Levels, is_number
from mlpricing.scoring.values.levels import level_text

Adjustments = dict[str, Mapping[str, Any]]


@dataclass(frozen=True)
class PreparedRows:
    """`portfolio` is completed, but has no factors from history: `rows` has those."""

    portfolio: Portfolio
    rows: Rows
    # The periods that have training rows, in time order.
    training_periods: tuple[str, ...]
    base_period: str | None
    # What each step changed, as data_summary.json gives it.
    adjustments: Adjustments
    # The experiment's factors and controls, then those from history.
    variables: Mapping[str, FactorSpec]
    completion: Completion | None = None

    @property
    def training(self) -> Rows:
        return self.rows.where("NOT is_test")

    @property
    def test(self) -> Rows:
        return self.rows.where("is_test")

    def summary_dict(self) -> dict[str, Any]:
        """The content of data_summary.json."""
        return self.portfolio.summary.as_dict() | {"adjustments": self.adjustments}

    def remarks(self) -> list[str]:
        return described(self.adjustments)


def prepare(
    connection: duckdb.DuckDBPyConnection,
    experiment: PricingExperiment,
    portfolio: Portfolio,
    *,
    factor_keys: bool = False,
) -> PreparedRows:
    """Apply all but the shock, whose effects may need a fit.

    With `factor_keys`, rows without a member id are split as the first release split them.
    """
    data = experiment.data
    portfolio, completion = complete(connection, data, portfolio)
    rows = split_rows(connection, portfolio, experiment, factor_keys)
    rows = dataclasses.replace(rows, completed=completion is not None)
    if not (present := rows.where("NOT is_test").distinct("period")):
        raise UnusableRows("split: it leaves no training rows")
    periods = tuple(period for period in portfolio.periods if period in present)
    base = periods[-1] if periods else None
    if experiment.base_period is not None:
        base = canonical_period(experiment.base_period, "premium.base_period", portfolio.periods)

    adjustments, variables = dict(portfolio.summary.adjustments), data.variables
    if data.weight:
        adjustments["weight"] = _weighted_totals(rows)
    if data.history:
        chosen = choose_history(rows, portfolio, experiment, data.history, periods, base)
        rows, variables = chosen.rows, variables | dict(chosen.factors)
        adjustments["history"] = chosen.figures
    if data.index is not None:
        factor = index_sql(data.index, portfolio.periods, base)
        costs = [f"cost_{i}" for i in range(len(rows.benefits))]
        rows, change = _replaced(rows, {cost: f"{cost} * {factor}" for cost in costs})
        adjustments["index"] = {"base_period": base, "cost": change}
    rows, cap = _with_fitted_costs(rows, data)
    return PreparedRows(portfolio, rows, periods, base, adjustments | cap, variables, completion)


def _weighted_totals(rows: Rows) -> dict[str, float]:
    """What the rows stand for, and Kish's effective number of members."""
    terms = {"rows": "1", "exposure": "exposure"}
    totals = rows.sums(terms | {name: rows.total(name) for name in ("claims", "cost")}).iloc[0]
    members = rows.by_member({"weights": "weight", "size": "1"})
    query = f"SELECT sum(weights / size) ** 2 / sum((weights / size) ** 2) FROM {members}"
    [(effective,)] = rows.connection.execute(query).fetchall()
    return {str(name): float(total) for name, total in totals.items()} | {
        "effective_members": round(effective, 1)
    }


def _with_fitted_costs(rows: Rows, data: DataSection) -> tuple[Rows, Adjustments]:
    """The rows with `fit_cost_i`, and what the cap took off."""
    capped = costs = [f"cost_{i}" for i in range(len(rows.benefits))]
    adjustments: Adjustments = {}
    if data.cap is not None:
        capped, caps = cap_sql(data.cap, rows.where("NOT is_test"))
        excess = " + ".join(f"{kept} - {cost}" for cost, kept in zip(costs, capped, strict=True))
        terms = {"cost": excess, "rows": f"({excess} < 0)::INTEGER"}
        found = rows.sums(terms, weighted=False).iloc[0]
        adjustments["cap"] = {"at": caps, "rows": int(found["rows"]), "cost": float(found["cost"])}
    fitted = ", ".join(f"{cost} / insured_value AS fit_cost_{i}" for i, cost in enumerate(capped))
    as_is = data.cap is None and not data.insured_value
    source = f"(SELECT *, {fitted} FROM {rows.source})"
    return dataclasses.replace(rows, source=source, fits_actual_cost=as_is), adjustments


def corrected(
    prepared: PreparedRows, effects: pd.DataFrame, experiment: PricingExperiment
) -> PreparedRows:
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
    data, types = experiment.data, column_types(rows.connection, rows.source)
    factors, held = [], {}
    for name, column in sorted(rows.columns.items()):
        from_history = FactorSpec(kind="categorical" if types[column] == "VARCHAR" else "numeric")
        spec = data.variables.get(name, from_history)
        factor = learn_factor(rows, name, spec.kind, spec.bands or (), data.rare_level)
        if name in data.controls:
            factor, held[name] = _control(rows, factor, data.period, base_period)
        elif isinstance(factor, Levels) and factor.pooled and not data.cells:
            # The name of a few members' level may identify them. Unnamed, it is priced the same.
            few = levels_of_few(rows, column, experiment.min_members)
            named = tuple(level for level in factor.pooled if level not in few or level == MISSING)
            factor = dataclasses.replace(factor, pooled=named)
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
        raise UnusableRows(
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
    total = float(rows.sums({"change": change}, weighted=False)["change"].iloc[0])
    return dataclasses.replace(rows, source=source), total
