"""Fitting a multiplicative table to any prices of a sample's cells."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from mlpricing.models.multiplicative import fit_multipliers
from mlpricing.models.sample import Sample
from mlpricing.models.tariff.structure import Pieces, TableShape, choose_structure
from mlpricing.scoring.forms.rates import Rates
from mlpricing.scoring.forms.rating_table import RatingTable

_MOST_SWEEPS = 60
# One-way terms settle first, so that an interaction holds only what they cannot.
_ONE_WAY_SWEEPS = 10
# Holds at 1 a multiplier that no member has, as a share of the total weight.
_PRIOR = 1e-7


def fit_table(
    sample: Sample, prices: Rates, shape: TableShape, stand_ins: Mapping[int, Sequence[int]]
) -> tuple[tuple[float, float], list[RatingTable]]:
    """Find the base frequency and premium, and the terms, that best follow the cells' `prices`."""
    premium = prices.premium
    pieces = [Pieces.of(at, factor, sample.codes) for at, factor in enumerate(sample.factors)]
    # The curvature of the premium deviance in the log premium.
    weight = sample["exposure"] * np.sqrt(premium)
    terms = []
    for axes in choose_structure(pieces, np.log(premium), weight, shape):
        groupings = tuple(own.grouping(groups, stand_ins.get(own.column)) for own, groups in axes)
        ones = np.ones([grouping.size for grouping in groupings])
        terms.append(RatingTable(groupings, ones, ones))
    base_frequency, frequencies = _multipliers(terms, sample, prices.frequency, 1.0)
    base_premium, premiums = _multipliers(terms, sample, premium, 1.5)
    return (base_frequency, base_premium), [
        dataclasses.replace(term, frequency=own_frequency, premium=own_premium)
        for term, own_frequency, own_premium in zip(terms, frequencies, premiums, strict=True)
    ]


def _multipliers(
    terms: Sequence[RatingTable], sample: Sample, target: np.ndarray, power: float
) -> tuple[float, list[np.ndarray]]:
    """Fit the base and each term's multipliers. A one-way term is 1 in its most exposed group."""
    exposure = sample["exposure"]
    places = [term.places(sample.codes) for term in terms]
    fit = fit_multipliers(
        places,
        exposure * target,
        exposure,
        power=power,
        sizes=[term.premium.size for term in terms],
        prior=_PRIOR,
        late={place for place, term in enumerate(terms) if len(term.groupings) > 1},
        early_rounds=_ONE_WAY_SWEEPS,
        most_rounds=_MOST_SWEEPS,
    )
    base = fit.base
    multipliers = fit.multipliers
    for term, at, own in zip(terms, places, multipliers, strict=True):
        if len(term.groupings) == 1:
            reference = own[np.bincount(at, exposure).argmax()]
            own /= reference
            base *= float(reference)
    return base, [own.reshape(t.premium.shape) for t, own in zip(terms, multipliers, strict=True)]
