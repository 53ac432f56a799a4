"""What the `premium` section rests on: checked first, then completed by its forecasts."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.config.loading import load_experiment
from mlpricing.config.premium import CHARGES, CostSharing, Forecasted, Margin, PremiumSection
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.database import literal
from mlpricing.data.periods import in_time_order
from mlpricing.data.series.loading import load_panel
from mlpricing.data.series.panel import Panel
from mlpricing.data.training.adjustments import canonical_period
from mlpricing.data.training.prepare import Prepared
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.cell_table import CellTable, cell_table, factor_columns
from mlpricing.premium.claim_sizes import claim_moments, claims_of, share_paid
from mlpricing.premium.current import InForce, read_tariff
from mlpricing.premium.projection import continued, growth, steps_in, years_in
from mlpricing.premium.target import Enrolment
from mlpricing.progress import warn
from mlpricing.tasks.running.workspace import Workspace

# Beyond this ratio, the enrolment series and the members' exposure hardly count the same thing.
_SAME_POPULATION = 1.25


@dataclass(frozen=True)
class _Series:
    """A linked forecast's history, and the steps of the base and the target period."""

    path: str
    what: str
    panel: Panel
    horizon: int
    base: np.ndarray | None
    target: np.ndarray

    def values(self, workspace: Workspace) -> np.ndarray:
        outlook = workspace.links[self.path].findings.detail
        return continued(self.panel, outlook.forecast, self.horizon)


@dataclass(frozen=True)
class PremiumTerms:
    section: PremiumSection
    base_period: str | None
    target_period: str | None
    # The members whose mix the target period is taken to have, test rows included.
    rows: Rows
    # The claims of the rows that the saved models are fitted on.
    claims: Rows | None
    tariff: InForce | None
    factor_series: Mapping[tuple[str, str], _Series]
    # The forecast of members, its cells, and the cell of each series.
    exposure_series: tuple[_Series, CellTable, np.ndarray] | None
    # `with_forecasts` fills these. The margin is each model's own.
    assumptions: Assumptions = dataclasses.field(default_factory=Assumptions)
    enrolment: Enrolment | None = None
    claim_moments: tuple[float, float, float] | None = None


def read_terms(experiment: PricingExperiment, prepared: Prepared) -> PremiumTerms | None:
    """Everything that can be checked without a fit."""
    section, data, portfolio = experiment.premium, experiment.data, prepared.portfolio
    if section is None:
        return None
    _check_needs(section, experiment)
    base, target = prepared.base_period, None
    if section.target_period is not None:
        target = canonical_period(section.target_period, "premium.target_period")
        # A year is not before one of its own months.
        within = base is None or f"{base}-".startswith(f"{target}-")
        if not within and in_time_order([str(base), target])[0] == target:
            raise InputError(f"premium.target_period: {target} is before the base, {base}")
    rows = prepared.rows
    if portfolio.periods:
        latest = base if base in portfolio.periods else prepared.training_periods[-1]
        rows = rows.where(f"period = {literal(latest)}")
    claims = None
    if portfolio.claims:
        fitted = prepared.rows if experiment.refit else prepared.training
        claims = claims_of(fitted, portfolio.claims, data, portfolio.periods, base)
    tariff = read_tariff(section.current, data, rows, (target, base)) if section.current else None

    factor_series = {}
    for (part, name), factor in section.factors.items():
        key = f"premium.{part}_factors.{name}"
        if isinstance(factor, Forecasted):
            if base is None:
                raise InputError(f"{key}: a forecast needs data.period or premium.base_period")
            factor_series[part, name] = _series(factor, key, base, str(target))
    exposure_series = None
    if isinstance(section.exposure, Forecasted):
        series = _series(section.exposure, "premium.exposure", None, str(target))
        exposure_series = series, *_cells_of(series, experiment, rows, base)
    return PremiumTerms(section, base, target, rows, claims, tariff, factor_series, exposure_series)


def with_forecasts(basis: PremiumTerms, workspace: Workspace) -> PremiumTerms:
    """Take in the linked forecasts, and settle every assumption but the margin."""
    section, factors = basis.section, {}
    for (part, name), factor in section.factors.items():
        if isinstance(factor, Forecasted):
            series = basis.factor_series[part, name]
            assert series.base is not None
            factor = growth(series.values(workspace), series.base, series.target, series.what)
        if factor >= 1:
            warn(f"premium.{part}_factors.{name} adds {factor:.0%}. Write 0.05 for 5%.")
        factors[part, name] = factor
    assumptions = Assumptions(factors, charges={name: getattr(section, name) for name in CHARGES})
    trend, share = assumptions.trend("severity"), section.cost_sharing
    if isinstance(share, CostSharing):
        assert basis.claims is not None
        share = share_paid(basis.claims, share, trend)

    enrolment = None
    if basis.exposure_series:
        series, table, cell = basis.exposure_series
        members = series.values(workspace)[:, series.target].mean(axis=1).clip(0)
        if not members.any():
            raise InputError(f"{series.what}: it forecasts no members in {basis.target_period}")
        exposure = np.bincount(cell, members) * years_in(str(basis.target_period))
        enrolment = Enrolment(table, exposure)
    elif isinstance(section.exposure, float):
        enrolment = Enrolment(CellTable({}, {(): 0}), np.array([section.exposure]))
    return dataclasses.replace(
        basis,
        assumptions=dataclasses.replace(assumptions, cost_sharing=share),
        enrolment=enrolment,
        claim_moments=claim_moments(basis.claims, trend) if basis.claims else None,
    )


def _check_needs(section: PremiumSection, experiment: PricingExperiment) -> None:
    data = experiment.data
    method = section.margin.method if isinstance(section.margin, Margin) else None
    if isinstance(section.cost_sharing, CostSharing) and not data.claims_files:
        raise InputError(
            "premium.cost_sharing: a deductible, copay or limit applies to each claim, so it needs "
            "data.claims_file. Without one, give the share that the plan pays, such as 0.93."
        )
    if method == "poisson" and not data.claims_files:
        raise InputError("premium.margin.method: `poisson` needs the amounts of data.claims_file")
    if method == "bernoulli" and not data.insured_value:
        raise InputError("premium.margin.method: `bernoulli` needs data.insured_value")
    if isinstance(section.margin, float) and section.margin >= 1:
        warn(f"premium.margin adds {section.margin:.0%}. Write 0.05 for 5%.")


def _series(link: Forecasted, key: str, base: str | None, target: str) -> _Series:
    what = f"{key}: {link.forecast}"
    try:
        linked = load_experiment(link.forecast)
        if linked.task != "forecast":
            raise InputError(f"{link.forecast} is a {linked.task} experiment, not a forecast")
        panel = load_panel(linked.data)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    at_base = None if base is None else steps_in(base, panel, linked.horizon, what)
    at_target = steps_in(target, panel, linked.horizon, what)
    return _Series(link.forecast, what, panel, linked.horizon, at_base, at_target)


def _cells_of(
    series: _Series, experiment: PricingExperiment, rows: Rows, base: str | None
) -> tuple[CellTable, np.ndarray]:
    """Series columns named like factors make the cells. The other columns are summed over."""
    panel = series.panel
    columns = factor_columns(panel.levels, experiment.priced_factors)
    keys = [
        tuple(panel.levels[own][at] for own in columns.values()) for at in range(len(panel.names))
    ]
    places = {key: at for at, key in enumerate(dict.fromkeys(keys))}
    cell = np.array([places[key] for key in keys])
    labels = pd.DataFrame(list(places), columns=list(columns), index=range(len(places)))

    def locate(row: int) -> str:
        return f"{series.what}, series {panel.names[int((cell == row).argmax())]!r}"

    table = cell_table(labels, experiment.data, rows, locate, "Their bands must not overlap.")
    empty = sorted(set(cell) - set(table.require_all(rows, series.what)))
    if empty:
        warn(
            f"{locate(empty[0])} has no member in the data ({len(empty)} cells have none). "
            "Their exposure counts at the mix of the other cells."
        )
    if base and (inside := _history_steps(series, base)) is not None:
        counted = continued(panel, None, 0)[:, inside].sum(axis=0).mean() * years_in(base)
        exposure = rows.one("sum(raw_exposure)")[0] / (experiment.sample or 1.0)
        if not 1 / _SAME_POPULATION < counted / exposure < _SAME_POPULATION:
            warn(
                f"premium.exposure: in {base} the series gives an exposure of {counted:,.0f} "
                f"years, and the data {exposure:,.0f}. Totals and the margin follow the series: "
                "check that it counts the same members, and that the data's exposure is in years."
            )
    return table, cell


def _history_steps(series: _Series, period: str) -> np.ndarray | None:
    try:
        return steps_in(period, series.panel, 0, series.what)
    except InputError:
        return None
