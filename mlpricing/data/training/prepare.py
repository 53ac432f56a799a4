"""From the portfolio to the rows that models see: completion, split, history, index and cap."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import duckdb
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CapQuantile, FactorSpec
from mlpricing.config.pricing import PricingExperiment, Split
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import column_types, literal
from mlpricing.data.derived.claims_history import CODE
from mlpricing.data.derived.codes import read_groups
from mlpricing.data.derived.completion import Completion, complete
from mlpricing.data.derived.past import Past, PastFiles
from mlpricing.data.periods import are_years, canonical_period, in_time_order
from mlpricing.data.training.adjustments import (
    Adjustments,
    cap_sql,
    described,
    effect_rows,
    index_sql,
)
from mlpricing.data.training.binning import learn_levels
from mlpricing.data.training.cells import learn_factor
from mlpricing.data.training.deriving import with_derived
from mlpricing.data.training.history import (
    history_settings,
    history_to_fit,
    possible_history,
    with_drift,
)
from mlpricing.data.training.levels import level_exposure, levels_of_few
from mlpricing.data.training.rows import Rows
from mlpricing.data.training.splitting import split_rows
from mlpricing.errors import UnusableRows
from mlpricing.scoring.factors import MISSING, Factor, Levels, Origin, is_number
from mlpricing.scoring.values.levels import level_text

# By step, what it changed, as data_summary.json gives it.
Changes = dict[str, Mapping[str, Any]]


@dataclass(frozen=True)
class PreparedRows:
    """`portfolio` is completed, but has no factors from history: `rows` has those."""

    portfolio: Portfolio
    rows: Rows
    # The rows before `applied` and the cap changed them.
    unadjusted: Rows
    # The periods that have training rows, in time order.
    training_periods: tuple[str, ...]
    applied: Adjustments
    adjustments: Changes
    # The controls that count time, and so take the trend out of the prices.
    time_controls: tuple[str, ...]
    completion: Completion | None
    # What a model saves, so that a quote builds its history as training did.
    history_settings: dict[str, Any] | None = None

    @property
    def base_period(self) -> str | None:
        return self.applied.base_period

    @property
    def history_periods(self) -> list[str]:
        """The periods that `where` leaves out, but that may be history."""
        if not self.applied.history:
            return []
        return [at for at in self.portfolio.all_periods if at not in self.portfolio.periods]

    @property
    def training(self) -> Rows:
        return self.rows.where("NOT is_test")

    @property
    def test(self) -> Rows:
        return self.rows.where("is_test")

    def summary_dict(self) -> dict[str, Any]:
        """Give the content of data_summary.json."""
        return self.portfolio.summary.as_dict() | {"adjustments": self.adjustments}

    def remarks(self) -> list[str]:
        return described(self.adjustments)


def prepare(
    connection: duckdb.DuckDBPyConnection,
    experiment: PricingExperiment,
    portfolio: Portfolio,
    *,
    saved: Adjustments | None = None,
) -> PreparedRows:
    """Apply all but the shock, whose effects may need a fit.

    With a model's `saved` adjustments, none is learned, and the rows are those it was fitted on.
    """
    data = experiment.data
    portfolio, completion = complete(connection, data, portfolio, experiment.min_members)
    rows = split_rows(connection, portfolio, experiment)
    rows = dataclasses.replace(rows, completed=completion is not None)
    if not (present := rows.where("NOT is_test").distinct("period")):
        raise UnusableRows("split: it leaves no training rows")
    periods = tuple(period for period in portfolio.periods if period in present)
    base = periods[-1] if periods else None
    if experiment.base_period is not None:
        base = canonical_period(experiment.base_period, "premium.base_period", portfolio.periods)

    changes = dict(portfolio.summary.adjustments)
    if data.weight:
        changes["weight"] = _weighted_totals(rows)
    applied = saved or Adjustments(base)
    past = None
    if data.history:
        codes = data.history.codes
        if saved is None and codes and codes.groups:
            applied = dataclasses.replace(applied, code_groups=read_groups(codes.groups))
        past = applied.past(connection, [PastFiles(data, portfolio)], portfolio.periods)
        if saved is None:
            names = possible_history(past, rows, experiment, data.history, periods)
            applied = dataclasses.replace(applied, history=names)
    unadjusted = PreparedRows(
        portfolio=portfolio,
        rows=rows,
        unadjusted=rows,
        training_periods=periods,
        applied=applied,
        adjustments=changes,
        time_controls=_time_controls(rows, data),
        completion=completion,
    )
    # A shock would be taken for drift, so that is then measured once the shock is out.
    if saved is None and not experiment.shock:
        unadjusted = _with_drift(unadjusted, experiment)
    return _adjusted(unadjusted, experiment, past)


def known_at(experiment: PricingExperiment, origin: str) -> PricingExperiment:
    """Give the experiment as it could have run at the end of the period `origin`."""

    def is_later(period: str | None) -> bool:
        if period is None:
            return False
        own = canonical_period(period, "backtest", [origin])
        return own != origin and in_time_order([own, origin])[-1] == own

    changes: dict[str, Any] = {"data": experiment.data.model_copy(update={"known_until": origin})}
    if is_later(experiment.split.from_period):
        changes["split"] = Split(fraction=0)
    if experiment.premium and is_later(experiment.base_period):
        changes["premium"] = experiment.premium.model_copy(update={"base_period": None})
    if (shock := experiment.shock) and shock.effects:
        known = {at: effect for at, effect in shock.effects.items() if not is_later(at)}
        changes["shock"] = shock.model_copy(update={"effects": known}) if known else None
    return experiment.model_copy(update=changes)


def corrected(
    prepared: PreparedRows, effects: pd.DataFrame, experiment: PricingExperiment
) -> PreparedRows:
    """Take a shock out of the rows: exposure becomes e·(1 + f), for (period, level, effect)."""
    applied = dataclasses.replace(
        prepared.applied,
        effects=effect_rows(effects),
        shock_by=experiment.shock.factors if experiment.shock else (),
    )
    past = None
    if applied.history:
        files = PastFiles(experiment.data, prepared.portfolio)
        past = applied.past(prepared.rows.connection, [files], prepared.portfolio.periods)
    prepared = _with_drift(dataclasses.replace(prepared, applied=applied), experiment)
    return _adjusted(prepared, experiment, past)


def _with_drift(prepared: PreparedRows, experiment: PricingExperiment) -> PreparedRows:
    """Where prices stand for the base period and the trend is added later, history must lack it."""
    premium = experiment.premium
    is_projected = premium and (premium.factors or premium.trend is not None)
    if not (prepared.applied.history and (prepared.time_controls or is_projected)):
        return prepared
    fitted = prepared.portfolio.periods if experiment.refit else prepared.training_periods
    files = PastFiles(experiment.data, prepared.portfolio)
    applied = with_drift(prepared.applied, files, prepared.rows.connection, fitted)
    return dataclasses.replace(prepared, applied=applied)


def _adjusted(
    prepared: PreparedRows, experiment: PricingExperiment, past: Past | None
) -> PreparedRows:
    """Make the rows that models see from the unadjusted ones, and note what each step changed."""
    data = experiment.data
    periods = prepared.portfolio.periods
    applied = prepared.applied
    changes = dict(prepared.adjustments)
    adjusted = applied.apply(prepared.unadjusted, data, periods, past)
    rows = adjusted.rows
    settings = None
    if past is not None:
        rows, figures = history_to_fit(rows, applied.history, experiment.seed)
        kept = {name: origin for name, origin in applied.history.items() if name in rows.columns}
        applied = dataclasses.replace(applied, history=kept)
        changes["history"] = figures | _history_figures(applied)
        settings = history_settings(experiment, applied, past, periods[-1])
    rows = with_derived(rows, prepared.portfolio.derived, data.variables)
    adjusted = dataclasses.replace(adjusted, rows=rows)
    time_controls = _time_controls(rows, data) if data.derive else prepared.time_controls
    if data.index is not None:
        factor = index_sql(data.index, periods, applied.base_period)
        costs = [f"cost_{i}" for i in range(len(rows.benefits))]
        rows, change = _replaced(rows, {cost: f"{cost} * {factor}" for cost in costs})
        changes["index"] = {"base_period": applied.base_period, "cost": change}
    rows, cap = _with_fitted_costs(rows, data, experiment.min_members)
    changes |= cap
    if applied.effects:
        rows, change = _replaced(rows, {"exposure": f"exposure * {adjusted.usage}"})
        changes["shock"] = {"exposure": change}
    return dataclasses.replace(
        prepared,
        rows=rows,
        applied=applied,
        adjustments=changes,
        time_controls=time_controls,
        history_settings=settings,
    )


def _history_figures(applied: Adjustments) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    groups = {name for names in (applied.code_groups or {}).values() for name in names}
    if rare := sorted(name for name in groups if CODE + name not in applied.history):
        figures["rare_groups"] = rare
    if drift := applied.drift:
        figures["drift"] = {at: dict(own) for at in drift.measured if (own := drift.of(at))}
    return figures


def _time_controls(rows: Rows, data: DataSection) -> tuple[str, ...]:
    present = [name for name in data.controls if name in rows.columns]
    return tuple(name for name in present if _counts_time(name, rows, data))


def _counts_time(control: str, rows: Rows, data: DataSection) -> bool:
    if control == data.period:
        return True
    column = f"{rows.columns[control]}::VARCHAR"
    levels = rows.distinct(column) - {None}
    if not levels or not are_years(levels):
        return False
    # A year of birth or of entry differs within a period, and the year of a month does not.
    pairs = rows.distinct(f"(period, {column})")
    return not data.period or len(pairs) <= len(rows.distinct("period"))


def _weighted_totals(rows: Rows) -> dict[str, float]:
    """Sum what the rows stand for, and Kish's effective number of members."""
    terms = {"rows": "1", "exposure": "exposure"}
    totals = rows.sums(terms | {name: rows.total(name) for name in ("claims", "cost")}).iloc[0]
    members = rows.by_member({"weights": "weight", "size": "1"})
    query = f"SELECT sum(weights / size) ** 2 / sum((weights / size) ** 2) FROM {members}"
    [(effective,)] = rows.connection.execute(query).fetchall()
    return {str(name): float(total) for name, total in totals.items()} | {
        "effective_members": round(effective, 1)
    }


def _with_fitted_costs(rows: Rows, data: DataSection, min_members: int) -> tuple[Rows, Changes]:
    """Give the rows `fit_cost_i`, and say what the cap took off."""
    capped = costs = [f"cost_{i}" for i in range(len(rows.benefits))]
    changes: Changes = {}
    if data.cap is not None:
        capped, caps = cap_sql(data.cap, rows.where("NOT is_test"))
        excess = " + ".join(f"{kept} - {cost}" for cost, kept in zip(costs, capped, strict=True))
        terms = {"cost": excess, "rows": f"({excess} < 0)::INTEGER"}
        found = rows.sums(terms, weighted=False).iloc[0]
        changes["cap"] = {"at": caps, "rows": int(found["rows"]), "cost": float(found["cost"])}
        if 0 < rows.where(f"{excess} < 0").one("count(DISTINCT key)")[0] < min_members:
            # The excess would give their cost away, and so might a quantile that lies among them.
            if isinstance(data.cap, CapQuantile):
                caps = {benefit: float(f"{at:.2g}") for benefit, at in caps.items()}
            changes["cap"] = {"at": caps, "rows": int(found["rows"]), "cost": None}
    fit_costs = ", ".join(
        f"{cost} / insured_value AS fit_cost_{i}" for i, cost in enumerate(capped)
    )
    as_is = data.cap is None and not data.insured_value
    source = f"(SELECT *, {fit_costs} FROM {rows.source})"
    return dataclasses.replace(rows, source=source, fits_actual_cost=as_is), changes


def learn_factors(
    rows: Rows,
    experiment: PricingExperiment,
    base_period: str | None,
    origins: Mapping[str, Origin] | None = None,
) -> tuple[tuple[Factor, ...], dict[str, float]]:
    """Learn the factors and controls of `rows`, and the code at which each control is held.

    `origins` are those of the factors from history, which a model that is saved must be told.
    """
    data = experiment.data
    types = column_types(rows.connection, rows.source)
    factors = []
    held = {}
    for name, column in sorted(rows.columns.items()):
        from_history = FactorSpec(kind="categorical" if types[column] == "VARCHAR" else "numeric")
        spec = data.variables.get(name, from_history)
        usual = Origin.ROW if name in data.variables else Origin.RECENT_PAST
        origin = (origins or {}).get(name, usual)
        factor = learn_factor(rows, name, spec.kind, spec.bands or (), data.rare_level, origin)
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
    """Order a control of years, and find its most exposed code in the base period."""
    name = factor.name
    levels = {level_text(level): size for level, size in level_exposure(rows, name).items()}
    timed = name == period or are_years(levels)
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
    """Replace `columns` of the rows, and give the change in their total."""
    change = " + ".join(f"{sql} - {name}" for name, sql in columns.items())
    replacements = ", ".join(f"{sql} AS {name}" for name, sql in columns.items())
    source = f"(SELECT * REPLACE ({replacements}) FROM {rows.source})"
    total = float(rows.sums({"change": change}, weighted=False)["change"].iloc[0])
    return dataclasses.replace(rows, source=source), total
