"""What may make the prices wrong although every formula is right. `check` and `run` both say it."""

import dataclasses
from collections.abc import Sequence

from mlpricing.config.premium import CostSharing
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.problems import Problem
from mlpricing.data.training.prepare import PreparedRows, corrected, learn_factors
from mlpricing.premium.claim_sizes import uneven_share
from mlpricing.premium.level import level_gap
from mlpricing.premium.period import PricePeriod, among, period_doubts, price_period
from mlpricing.premium.terms import PremiumTerms, read_terms
from mlpricing.progress import warn
from mlpricing.scoring.factors import Factor
from mlpricing.tasks.pricing.shock import check_shock, given_effects

_MOST_PERIODS_SHOWN = 8


def check_prices(experiment: PricingExperiment, prepared: PreparedRows) -> PreparedRows:
    """All that a run would refuse or doubt about its prices, as far as that needs no fit."""
    terms = read_terms(experiment, prepared)
    check_shock(experiment, prepared)
    period, shock, seen = price_period(experiment, prepared), experiment.shock, prepared
    if shock and shock.effects:
        seen = corrected(prepared, given_effects(shock, prepared.portfolio.periods), experiment)
    # A shock that is yet to be measured would be taken for a trend.
    pooled = _is_pooled(experiment, period) and not (shock and shock.experiment)
    factors: Sequence[Factor] = ()
    if pooled or (terms and terms.claims):
        factors, _ = learn_factors(
            seen.training, experiment, prepared.training_periods[-1] if period.span else period.base
        )
    portfolio = with_doubts(experiment, seen, period, terms, factors, levels=pooled).portfolio
    return dataclasses.replace(prepared, portfolio=portfolio)


def with_doubts(
    experiment: PricingExperiment,
    prepared: PreparedRows,
    period: PricePeriod,
    terms: PremiumTerms | None,
    factors: Sequence[Factor],
    levels: bool = True,
) -> PreparedRows:
    """Warn of each doubt. Those that lie in the data also join its problems."""
    for doubt in period_doubts(experiment, prepared, period):
        warn(doubt)
    before, found = prepared.portfolio.summary, []
    if levels and _is_pooled(experiment, period):
        found.append(_pooled_periods(experiment, prepared, period, factors))
    if terms:
        found.append(
            _uneven_sharing(terms, [f for f in factors if f.name not in experiment.data.controls])
        )
    summary = before.noting(*filter(None, found))
    for text in summary.warnings()[len(before.warnings()) :]:
        warn(text)
    portfolio = dataclasses.replace(prepared.portfolio, summary=summary)
    return dataclasses.replace(prepared, portfolio=portfolio)


def _is_pooled(experiment: PricingExperiment, period: PricePeriod) -> bool:
    timed = period.time_controls or experiment.data.period in experiment.data.factors
    return not timed and not set(period.fitted) <= set(period.span)


def _pooled_periods(
    experiment: PricingExperiment,
    prepared: PreparedRows,
    period: PricePeriod,
    factors: Sequence[Factor],
) -> Problem | None:
    rows, data = prepared.rows, experiment.data
    found = level_gap(rows, factors, period, prepared.portfolio.periods, data.cells)
    if found is None:
        return None
    shown = list(found.by_period.items())[-_MOST_PERIODS_SHOWN:]
    ratios = tuple(f"{name}: {ratio:.3f}" for name, ratio in shown)
    tested = rows.where(among(found.periods))
    [(count, cost)] = [
        tested.one("count(*)") + tuple(tested.sums({"cost": rows.total("cost")}).iloc[0])
    ]
    index = "a price index in data.index" if data.index is None else "a better data.index"
    advice = (
        f"Prices are at the mean level of all fitted periods, and the cost of {period.name} is "
        f"{abs(found.gap):.1%} {'above' if found.gap > 0 else 'below'} that. Actual over fitted "
        f"cost is {', '.join(ratios)}. To price at the base period's level, give {index}, or set "
        f"data.controls: [{data.period}]."
    )
    title = "Costs differ between the periods"
    return Problem(
        "pooled_periods", title, advice, False, count, "row", cost, ratios[::-1], warns=True
    )


def _uneven_sharing(terms: PremiumTerms, factors: Sequence[Factor]) -> Problem | None:
    claims, sharing = terms.claims, terms.section.cost_sharing
    if claims is None or not isinstance(sharing, CostSharing):
        return None
    found = uneven_share(claims, sharing, terms.assumptions.trend("severity"), factors)
    if found is None:
        return None
    where, side = f"{found.factor} = {found.level}", "more" if found.gap > 0 else "less"
    advice = (
        f"premium.cost_sharing is one share for each benefit, but claims differ in size. For "
        f"{where}, the plan pays {abs(found.gap):.0%} {side} than the "
        "commercial premium allows for. The total is right. Tell small and large claims apart with "
        "data.claims_file.benefit, or price such members apart with data.where."
    )
    title = "Cost sharing is uneven between members"
    count, cost = claims.one("count(*)")[0], float(claims.sums({"cost": "amount"})["cost"].iloc[0])
    return Problem(
        "uneven_cost_sharing",
        title,
        advice,
        False,
        count,
        "line",
        cost,
        (where,),
        found.factor,
        True,
    )
