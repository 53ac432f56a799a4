"""What may make the prices wrong although every formula is right. `check` and `run` both say it."""

import dataclasses
import math
from collections.abc import Sequence

from mlpricing.config.premium import CostSharing
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.problems import Problem
from mlpricing.data.training.prepare import PreparedRows
from mlpricing.premium.claim_sizes import uneven_share
from mlpricing.premium.level import level_gap
from mlpricing.premium.period import PricePeriod, among
from mlpricing.premium.terms import PremiumTerms
from mlpricing.premium.trend import book_years, index_growth
from mlpricing.progress import warn
from mlpricing.scoring.factors import Factor

# As many as one sentence can list.
_MOST_PERIODS_SHOWN = 8
# Cells may lose members, but hardly keep less than this share of their exposure.
_SHRUNK = 0.8
# A trend is worth a warning from this change, and this many standard errors.
_LEAST_DRIFT = 0.02
_BEYOND_CHANCE = 3.0


def with_doubts(
    experiment: PricingExperiment,
    prepared: PreparedRows,
    period: PricePeriod,
    terms: PremiumTerms | None,
    factors: Sequence[Factor],
    levels: bool = True,
) -> PreparedRows:
    """Warn of each doubt. Those that lie in the data also join its problems."""
    for doubt in _period_doubts(experiment, prepared, period):
        warn(doubt)
    before = prepared.portfolio.summary
    found = []
    if levels and terms and (text := _unprojected(experiment, prepared, terms, factors)):
        warn(text)
    # A trend starts from the base period's own level.
    trended = terms is not None and terms.section.trend is not None
    if levels and not trended and _is_pooled(experiment, period):
        found.append(_pooled_periods(experiment, prepared, period, factors))
    if terms:
        rated = [factor for factor in factors if factor.name not in experiment.data.controls]
        found.append(_uneven_sharing(terms, rated))
    summary = before.noting(*filter(None, found))
    for text in summary.warnings()[len(before.warnings()) :]:
        warn(text)
    portfolio = dataclasses.replace(prepared.portfolio, summary=summary)
    return dataclasses.replace(prepared, portfolio=portfolio)


def _unprojected(
    experiment: PricingExperiment,
    prepared: PreparedRows,
    terms: PremiumTerms,
    factors: Sequence[Factor],
) -> str | None:
    """Warn of a later target that nothing projects to, unless the book's own years are level."""
    period = terms.period
    if terms.section.trend is not None or period.target in (None, period.base, *period.span):
        return None
    remedy = "Give premium.trend: a yearly rate, `estimate`, or 0 if costs stay as they are."
    if (growth := index_growth(experiment, period)) is not None:
        stated = terms.assumptions.trend("severity")
        if terms.factor_series or growth < _LEAST_DRIFT or stated - 1 > growth / 2:
            return None
        return (
            f"data.index rises by {growth:.1%} to {period.target}, and premium.severity_factors by "
            f"only {stated - 1:.1%}. The index projects only where none is given: add it to them."
        )
    if terms.section.factors or period.base is None:
        return None
    opening = f"premium.target_period: no trend or factor projects {period.name} to {period.target}"
    book = book_years(experiment, prepared, period, factors)
    if book is None:
        return f"{opening}, so the prices are those of {period.name}. {remedy}"
    levels = book.levels
    error = math.sqrt(levels.slope_weights @ levels.chance @ levels.slope_weights)
    drift = math.expm1(levels.slope * period.years_ahead(indexed=False))
    if abs(levels.slope) < _BEYOND_CHANCE * error or abs(drift) < _LEAST_DRIFT:
        return None
    return (
        f"{opening}, but costs have moved by {math.expm1(levels.slope):+.1%} a year, which would "
        f"make {drift:+.1%}. {remedy}"
    )


def _is_pooled(experiment: PricingExperiment, period: PricePeriod) -> bool:
    timed = period.time_controls or experiment.data.period in experiment.data.factors
    return not timed and not set(period.fitted) <= set(period.span)


def _pooled_periods(
    experiment: PricingExperiment,
    prepared: PreparedRows,
    period: PricePeriod,
    factors: Sequence[Factor],
) -> Problem | None:
    rows = prepared.rows
    data = experiment.data
    found = level_gap(rows, factors, period, prepared.portfolio.periods, data.cells)
    if found is None:
        return None
    shown = list(found.by_period.items())[-_MOST_PERIODS_SHOWN:]
    ratios = tuple(f"{name}: {ratio:.3f}" for name, ratio in shown)
    tested = rows.where(among(found.periods))
    index = "a price index in data.index" if data.index is None else "a better data.index"
    advice = (
        f"Prices are at the mean level of all fitted periods, and the cost of {period.name} is "
        f"{abs(found.gap):.1%} {'above' if found.gap > 0 else 'below'} that. Actual over fitted "
        f"cost is {', '.join(ratios)}. To price at the base period's level, give {index}, or set "
        f"data.controls: [{data.period}] or premium.trend."
    )
    return Problem.warning(
        "pooled_periods",
        title="Costs differ between the periods",
        advice=advice,
        count=tested.one("count(*)")[0],
        cost=tested.sums({"cost": rows.total("cost")})["cost"].iloc[0],
        examples=ratios[::-1],
    )


def _uneven_sharing(terms: PremiumTerms, factors: Sequence[Factor]) -> Problem | None:
    claims = terms.claims
    sharing = terms.section.cost_sharing
    if claims is None or not isinstance(sharing, CostSharing):
        return None
    found = uneven_share(claims, sharing, terms.assumptions.trend("severity"), factors)
    if found is None:
        return None
    where = f"{found.factor} = {found.level}"
    side = "more" if found.gap > 0 else "less"
    advice = (
        f"premium.cost_sharing is one share for each benefit, but claims differ in size. For "
        f"{where}, the plan pays {abs(found.gap):.0%} {side} than the "
        "commercial premium allows for. The total is right. Tell small and large claims apart with "
        "data.claims_file.benefit, or price such members apart with data.where."
    )
    return Problem.warning(
        "uneven_cost_sharing",
        title="Cost sharing is uneven between members",
        advice=advice,
        count=claims.one("count(*)")[0],
        unit="line",
        cost=claims.sums({"cost": "amount"})["cost"].iloc[0],
        examples=[where],
        factor=found.factor,
    )


def _period_doubts(
    experiment: PricingExperiment, prepared: PreparedRows, period: PricePeriod
) -> list[str]:
    """Warn of a base period that may not be what the user takes it for."""
    data = experiment.data
    doubts = []
    if not period.span:
        return []
    if data.controls and period.covered_months < 0.9 * period.target_months:
        doubts.append(
            f"the base period, {period.name}, has only {period.covered_months:.3g} of "
            f"{period.target_months} months, and data.controls sets the prices at its level, "
            "season included. Name a whole period in premium.base_period, or use data.index."
        )
    factors = experiment.premium.factors if experiment.premium else {}
    anchored = period.time_controls or data.index is not None or factors
    if anchored and experiment.base_period is None and period.fitted[-1] != period.span[-1]:
        doubts.append(
            f"`refit` fits the models up to {period.fitted[-1]}, but their prices stand for "
            f"{period.name}, the last period before the test rows, and factors count from there. "
            "Say which period you mean in premium.base_period."
        )
    if data.cells and experiment.premium and experiment.premium.exposure is None:
        doubts += _shrunk_cells(prepared, period)
    return doubts


def _shrunk_cells(prepared: PreparedRows, period: PricePeriod) -> list[str]:
    """Look for an incomplete period in the total of cells, which hide their members' covers."""
    totals = prepared.rows.sums({"exposure": "raw_exposure"}, {"period": "period"})
    exposure = totals.set_index("period")["exposure"]
    last = period.span[-1]
    place = prepared.portfolio.periods.index(last)
    before = prepared.portfolio.periods[max(place - 1, 0)]
    share = exposure.get(last, 0.0) / exposure.get(before, math.inf)
    if len(period.span) > 1 or period.incomplete or not 0 < share < _SHRUNK:
        return []
    return [
        f"{last} has only {share:.0%} of the exposure of {before}. If it is incomplete, totals are "
        "too low and the margin too high: give the target's exposure in premium.exposure."
    ]
