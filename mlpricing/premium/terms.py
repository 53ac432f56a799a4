"""What the `premium` section rests on: checked first, then completed by its forecasts."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mlpricing.config.premium import (
    CHARGES,
    CostSharing,
    Forecasted,
    ForecastFactor,
    Margin,
    PremiumSection,
)
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.database import store_on_disk
from mlpricing.data.derived.payments import Payments
from mlpricing.data.training.prepare import PreparedRows
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError
from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.cell_table import CellTable
from mlpricing.premium.claim_sizes import Shares, as_priced, claim_moments, claims_of, shares_paid
from mlpricing.premium.current import InForce, read_in_force
from mlpricing.premium.linked_forecasts import (
    ExposureSeries,
    FactorSeries,
    Forecasts,
    exposure_series,
    factor_series,
)
from mlpricing.premium.period import PricePeriod, price_period
from mlpricing.premium.plans.pricing import plans_of
from mlpricing.premium.target import Enrolment
from mlpricing.premium.trend import Trend, check_trend, index_growth, trend_of
from mlpricing.progress import say, warn
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.plans import Plan

_UNPAID = re.compile(r"ibn[erp]|unpaid|completion|outstanding", re.IGNORECASE)
_TREND = re.compile(r"trend|inflation", re.IGNORECASE)


@dataclass(frozen=True)
class PremiumTerms:
    section: PremiumSection
    period: PricePeriod
    # The members whose mix the target period is taken to have, test rows included.
    rows: Rows
    # The claims of the rows that the saved models are fitted on, and those that prices stand for.
    all_claims: Rows | None
    claims: Rows | None
    in_force: InForce | None
    plans: Mapping[str, Plan]
    factor_series: Mapping[tuple[str, str], FactorSeries]
    exposure_series: ExposureSeries | None
    # `with_forecasts` completes these. The margin is each model's own.
    assumptions: Assumptions
    trend: Trend | None = None
    enrolment: Enrolment | None = None
    # Where `cost_sharing` gives terms, what they leave to the plan.
    shares: Shares | None = None
    # By the name of the classic formula that uses them, the raw moments of one claim.
    claim_moments: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)


def read_terms(experiment: PricingExperiment, prepared: PreparedRows) -> PremiumTerms | None:
    """Read all that can be checked without a fit."""
    section = experiment.premium
    data = experiment.data
    portfolio = prepared.portfolio
    if section is None:
        return None
    _check_needs(section, experiment)
    period = price_period(experiment, prepared)
    rows = prepared.rows.where(period.in_span)
    if section.trend_section:
        check_trend(section.trend_section, period)
        period.years_ahead(indexed=data.index is not None)
    all_claims = None
    claims = None
    in_force = None
    if portfolio.claims:
        fitted = "true" if experiment.refit else "NOT is_test"
        all_claims = claims_of(prepared.rows, fitted, portfolio, data, period)
        payments = None
        if isinstance(section.cost_sharing, CostSharing):
            stored = store_on_disk(rows.connection, "shared", f"FROM {all_claims.source}")
            all_claims = dataclasses.replace(all_claims, source=stored)
            if prepared.completion and portfolio.read_lines:
                payments = Payments.of(rows.connection, data, portfolio.read_lines)
        claims = as_priced(all_claims, period, payments)
    if section.current:
        in_force = read_in_force(section.current, data, prepared.rows, period)
        rows = in_force.rows.where(period.in_span)
    factors = {
        (part, name): factor_series(link, part, name, experiment, rows, period)
        for (part, name), link in section.factors.items()
        if isinstance(link, ForecastFactor)
    }
    exposure = None
    if isinstance(section.exposure, Forecasted):
        exposure = exposure_series(section.exposure, experiment, rows, period)
    given = {key: each for key, each in section.factors.items() if isinstance(each, float)}
    growth = index_growth(experiment, period)
    if growth and section.trend is None and not section.severity_factors:
        say(
            f"data.index rises by {growth:.2%} from {period.base} to {period.target}: prices follow"
        )
        given["severity", "index"] = growth
    assumptions = Assumptions(given, charges={name: getattr(section, name) for name in CHARGES})
    return PremiumTerms(
        section=section,
        period=period,
        rows=rows,
        all_claims=all_claims,
        claims=claims,
        in_force=in_force,
        plans=plans_of(section, rows.benefits),
        factor_series=factors,
        exposure_series=exposure,
        assumptions=assumptions,
    )


def with_trend(
    terms: PremiumTerms,
    experiment: PricingExperiment,
    prepared: PreparedRows,
    factors: Sequence[Factor],
) -> PremiumTerms:
    """Settle `premium.trend`, once any shock has been taken out of the `prepared` rows."""
    if (section := terms.section.trend_section) is None:
        return terms
    trend = trend_of(section, experiment, prepared, terms.period, factors)
    steps = {**terms.assumptions.factors, **trend.factors}
    assumptions = dataclasses.replace(terms.assumptions, factors=steps)
    return dataclasses.replace(terms, trend=trend, assumptions=assumptions)


def with_forecasts(terms: PremiumTerms, shock: float, forecasts: Forecasts) -> PremiumTerms:
    """Settle every assumption but the margin. `shock` is the effect in the base period."""
    section = terms.section
    factors = {
        key: each if isinstance(each, float) else terms.factor_series[key].factor(forecasts, shock)
        for key, each in section.factors.items()
    }
    for (part, name), factor in factors.items():
        if factor >= 1:
            warn(f"premium.{part}_factors.{name} adds {factor:.0%}. Write 0.05 for 5%.")
    derived = {key: own for key, own in terms.assumptions.factors.items() if key not in factors}
    assumptions = dataclasses.replace(terms.assumptions, factors=factors | derived)
    trend = assumptions.trend("severity")
    share = section.cost_sharing
    by_benefit = None
    shares = None
    moments = {"poisson": claim_moments(terms.claims, trend)} if terms.claims else {}
    if isinstance(share, CostSharing):
        assert terms.claims is not None
        shares = shares_paid(terms.claims, share, trend)
        moments["poisson_paid"] = claim_moments(terms.claims, trend, share)
        share = shares.overall
        if len(shares.by_benefit) > 1:
            by_benefit = shares.by_benefit

    enrolment = None
    if terms.exposure_series:
        enrolment = terms.exposure_series.enrolment(forecasts, terms.period)
    elif isinstance(section.exposure, float):
        enrolment = Enrolment(CellTable({}, {(): 0}), np.array([section.exposure]))
    return dataclasses.replace(
        terms,
        assumptions=dataclasses.replace(assumptions, cost_sharing=share, benefit_shares=by_benefit),
        enrolment=enrolment,
        shares=shares,
        claim_moments=moments,
    )


def _check_needs(section: PremiumSection, experiment: PricingExperiment) -> None:
    data = experiment.data
    method = section.margin.method if isinstance(section.margin, Margin) else None
    if isinstance(section.cost_sharing, CostSharing) and not data.claims_files:
        raise InputError(
            "premium.cost_sharing: a deductible, copay or limit applies to each claim, so it needs "
            "data.claims_file. Without one, give the share that the plan pays, such as 0.93. "
            "For terms on a year's total, use premium.plans."
        )
    if data.cells and (section.plans or section.distribution):
        raise InputError(
            f"premium.{'plans' if section.plans else 'distribution'}: terms apply to one member's "
            "cost for a year, and with `cells: true` a row sums many members. Give members' rows."
        )
    for name, plan in section.plans.items():
        if plan.per_claim and data.count == "users":
            raise InputError(
                f"premium.plans.{name}.per_claim needs each member's number of claims, and the "
                "data counts users. Give data.claims or data.claims_file, without `count: users`."
            )
    if method == "poisson" and not data.claims_files:
        raise InputError("premium.margin.method: `poisson` needs the amounts of data.claims_file")
    if method == "bernoulli" and not data.insured_value:
        raise InputError("premium.margin.method: `bernoulli` needs data.insured_value")
    if isinstance(section.margin, float) and section.margin >= 1:
        warn(f"premium.margin adds {section.margin:.0%}. Write 0.05 for 5%.")
    for (part, name), factor in section.factors.items():
        if factor and section.trend and _TREND.search(name):
            warn(f"premium.{part}_factors.{name}: premium.trend would count it twice. Keep one.")
    if any(file.paid for file in data.claims_files):
        for (part, name), factor in section.factors.items():
            if factor and _UNPAID.search(name):
                warn(
                    f"premium.{part}_factors.{name}: data.claims_file.paid already completes the "
                    "unpaid claims, so this factor would count them twice. Remove it."
                )
