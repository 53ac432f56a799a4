"""A model as rating tables, where it has them: a base rate and multipliers for each benefit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mlpricing.models.base import PricingEstimator
from mlpricing.models.wrapping import innermost
from mlpricing.scoring.forms.rating_table import RatingTable
from mlpricing.scoring.model import PricingModel


@dataclass(frozen=True)
class Rating:
    """Pure premium = `base_rate` × each term's `premium` × insured value. Controls are held."""

    benefit: str
    base_rate: float
    terms: Sequence[RatingTable]


def has_own_table(model: PricingModel) -> bool:
    return all(
        isinstance(each, PricingEstimator) and each.is_tariff for each in model.estimators.values()
    )


def is_limited(model: PricingModel) -> bool:
    """Tell whether the model is a tariff whose rates must keep stated limits."""
    return any(getattr(innermost(each), "is_limited", False) for each in model.estimators.values())


def charged_label(models: Mapping[str, PricingModel]) -> str:
    """Name the model that is likely to be charged: the best tariff, or else the best of all."""
    return next((label for label, own in models.items() if has_own_table(own)), next(iter(models)))


def rating_of(model: PricingModel) -> list[Rating] | None:
    """The tables that give exactly the model's pure premium, if there are any."""
    names = [factor.name for factor in model.factors]
    held = {names.index(name): code for name, code in model.held.items()}
    ratings = []
    for benefit, estimator in model.estimators.items():
        if not isinstance(estimator, PricingEstimator) or not (
            table := estimator.rating_table(held)
        ):
            return None
        base = table[0] * model.excess[benefit] * math.prod(model.mix(benefit))
        ratings.append(Rating(benefit, base, table[1]))
    return ratings
