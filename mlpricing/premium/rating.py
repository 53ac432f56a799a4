"""A model as rating tables, where it has them: a base rate and multipliers for each benefit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.models.base import PricingEstimator
from mlpricing.scoring.factors import Levels
from mlpricing.scoring.forms.rating_table import Grouping, RatingTable
from mlpricing.scoring.model import PricingModel

_PROBES = 2_000


@dataclass(frozen=True)
class Rating:
    """Pure premium = `base_rate` × each term's `premium` × insured value. Controls are held."""

    benefit: str
    base_rate: float
    terms: Sequence[RatingTable]


def has_own_table(model: PricingModel) -> bool:
    return all(hasattr(estimator, "rating_table") for estimator in model.estimators.values())


def rating_of(model: PricingModel, log_linear: bool) -> list[Rating] | None:
    """The tables that give exactly the model's pure premium, if there are any.

    A `log_linear` model, one with coefficients, may have them without saying so.
    """
    if not (log_linear or has_own_table(model)):
        return None
    ratings = []
    for benefit, estimator in model.estimators.items():
        own: Callable[[], tuple[float, Sequence[RatingTable]]] | None
        own = getattr(estimator, "rating_table", None)
        table = own() if own else _probed(estimator, model)
        if table is None:
            return None
        base, terms = table[0] * model.excess[benefit], []
        for term in (_holding_controls(term, model) for term in table[1]):
            if term.groupings:
                terms.append(term)
            else:
                base *= float(term.premium)
        ratings.append(Rating(benefit, base, terms))
    return ratings


def _holding_controls(term: RatingTable, model: PricingModel) -> RatingTable:
    held = model.holding_controls(np.zeros((1, len(model.factors))))
    free = [model.factors[grouping.column].name not in model.held for grouping in term.groupings]
    at = tuple(
        slice(None) if keep else int(grouping.groups(held)[0])
        for grouping, keep in zip(term.groupings, free, strict=True)
    )
    kept = tuple(grouping for grouping, keep in zip(term.groupings, free, strict=True) if keep)
    return RatingTable(kept, term.frequency[at], term.premium[at])


def _probed(
    estimator: PricingEstimator, model: PricingModel
) -> tuple[float, list[RatingTable]] | None:
    """One-way tables read off the prices, kept only if they give the price of any combination."""
    reference = model.holding_controls(np.array([[f.reference for f in model.factors]]))
    base_frequency, base_severity = estimator.price(reference)
    base = float(base_frequency[0] * base_severity[0])
    chance, probes, terms = np.random.default_rng(0), np.repeat(reference, _PROBES, axis=0), []
    for column, factor in enumerate(model.factors):
        if factor.name in model.held:
            continue
        if not isinstance(factor, Levels):
            return None
        levels = np.arange(len(factor.labels))
        probes[:, column] = chance.choice(levels, _PROBES)
        codes = np.repeat(reference, len(levels), axis=0)
        codes[:, column] = levels
        frequency, severity = estimator.price(codes)
        grouping = Grouping(column, len(levels), of_level=tuple(levels.tolist()))
        terms.append(
            RatingTable((grouping,), frequency / base_frequency, frequency * severity / base)
        )
    tabled = base * np.prod([term.premium.take(term.places(probes)) for term in terms], axis=0)
    exact = np.allclose(tabled, np.multiply(*estimator.price(probes)), rtol=1e-10, atol=0)
    return (base, terms) if exact else None
