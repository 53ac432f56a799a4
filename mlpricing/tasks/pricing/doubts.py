"""What may make the prices wrong although every formula is right. `check` and `run` both say it."""

import dataclasses
from collections.abc import Sequence

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.training.prepare import PreparedRows, corrected, learn_factors
from mlpricing.premium.doubts import _is_pooled, with_doubts
from mlpricing.premium.period import price_period
from mlpricing.premium.terms import read_terms
from mlpricing.scoring.factors import Factor
from mlpricing.tasks.pricing.shock import check_shock, given_effects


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
