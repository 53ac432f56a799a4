"""Fitting a multiplicative table to any prices of some cells, within limits."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.models.multiplicative import fit_multipliers
from mlpricing.models.tariff.limits import GroupLimits, Limit
from mlpricing.models.tariff.structure import Pieces, TableShape, choose_structure
from mlpricing.scoring.distinct import distinct_rows
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.rates import Rates
from mlpricing.scoring.forms.rating_table import Grouping, RatingTable

_MOST_SWEEPS = 60
# Factors that make up for a limited one settle more slowly.
_MOST_SWEEPS_WITHIN_LIMITS = 300
# One-way terms settle first, so that an interaction holds only what they cannot.
_ONE_WAY_SWEEPS = 10
# Holds at 1 a multiplier that no member has, as a share of the total weight.
_PRIOR = 1e-7

# The base frequency and premium, and the terms.
Table = tuple[tuple[float, float], list[RatingTable]]


@dataclass(frozen=True)
class PricedCells:
    """What a table is to follow: a row of `codes` for each cell, its exposure and its prices."""

    factors: Sequence[Factor]
    codes: np.ndarray
    exposure: np.ndarray
    prices: Rates

    def pooled(self, columns: Sequence[int]) -> "PricedCells":
        """Join the cells that are alike in `columns`, at their mean prices."""
        if len(columns) == len(self.factors):
            return self
        first, place = distinct_rows(self.codes[:, columns])
        exposure = np.bincount(place, self.exposure)
        claims = np.bincount(place, self.exposure * self.prices.frequency)
        cost = np.bincount(place, self.exposure * self.prices.premium)
        prices = Rates(claims / exposure, cost / claims)
        return PricedCells(self.factors, self.codes[first], exposure, prices)


def fit_table(
    cells: PricedCells,
    columns: Sequence[int],
    shape: TableShape,
    stand_ins: Mapping[int, Sequence[int]],
    limits: Sequence[Limit] = (),
) -> Table:
    """Find the table by the factors in `columns` that best follows the cells' prices.

    A limit plays no part until a table breaks it. Its factor then gets a one-way term alone, in
    which the limit holds for all members at once, and the table is fitted again.
    """
    cells = cells.pooled(columns)
    pieces = [Pieces.of(column, cells.factors[column], cells.codes) for column in columns]
    binding = {limit.column: limit for limit in limits if limit.fixed}
    while True:
        base, terms = _fitted(cells, _structure(cells, pieces, shape, stand_ins, binding), binding)
        free = [limit for limit in limits if limit.column not in binding]
        if not (broken := [limit for limit in free if limit.is_broken_by(terms)]):
            return base, terms
        binding |= {limit.column: limit for limit in broken}


def _structure(
    cells: PricedCells,
    pieces: Sequence[Pieces],
    shape: TableShape,
    stand_ins: Mapping[int, Sequence[int]],
    binding: Mapping[int, Limit],
) -> list[tuple[Grouping, ...]]:
    """Choose the groupings of each term."""
    premium = cells.prices.premium
    # The curvature of the premium deviance in the log premium.
    weight = cells.exposure * np.sqrt(premium)
    dictated = [own for limit in binding.values() if (own := limit.own_grouping())]
    terms: list[tuple[Grouping, ...]] = [(grouping,) for grouping in dictated]
    for axes in choose_structure(pieces, np.log(premium), weight, shape, unpaired=binding):
        if all(axes[0][0].column != grouping.column for grouping in dictated):
            terms.append(tuple(own.grouping(at, stand_ins.get(own.column)) for own, at in axes))
    return terms


def _fitted(
    cells: PricedCells, structure: Sequence[tuple[Grouping, ...]], binding: Mapping[int, Limit]
) -> Table:
    terms = []
    limits = {}
    for place, groupings in enumerate(structure):
        ones = np.ones([grouping.size for grouping in groupings])
        terms.append(RatingTable(groupings, ones, ones))
        if groupings[0].column in binding:
            limits[place] = binding[groupings[0].column].on(groupings[0])
    base_frequency, frequencies = _multipliers(terms, cells, cells.prices.frequency, 1.0, {})
    base_premium, premiums = _multipliers(terms, cells, cells.prices.premium, 1.5, limits)
    return (base_frequency, base_premium), [
        dataclasses.replace(term, frequency=own_frequency, premium=own_premium)
        for term, own_frequency, own_premium in zip(terms, frequencies, premiums, strict=True)
    ]


def _multipliers(
    terms: Sequence[RatingTable],
    cells: PricedCells,
    target: np.ndarray,
    power: float,
    limits: Mapping[int, GroupLimits],
) -> tuple[float, list[np.ndarray]]:
    """Fit the base and each term's multipliers. `limits` are by the place of their term.

    A one-way term is 1 in its most exposed group, unless some of its multipliers are fixed.
    """
    places = [term.places(cells.codes) for term in terms]
    fit = fit_multipliers(
        places,
        cells.exposure * target,
        cells.exposure,
        power=power,
        sizes=[term.premium.size for term in terms],
        prior=_PRIOR,
        late={place for place, term in enumerate(terms) if len(term.groupings) > 1},
        early_rounds=_ONE_WAY_SWEEPS,
        most_rounds=_MOST_SWEEPS_WITHIN_LIMITS if limits else _MOST_SWEEPS,
        limits={place: own.best for place, own in limits.items()},
    )
    base = fit.base
    tables = []
    for place, (term, own) in enumerate(zip(terms, fit.multipliers, strict=True)):
        reference = 1.0
        fixed = limits[place].fixed if place in limits else np.full(len(own), np.nan)
        if not np.isnan(fixed).all():
            reference = float(np.nanmean(own / fixed))
        elif len(term.groupings) == 1:
            reference = float(own[np.bincount(places[place], cells.exposure).argmax()])
        base *= reference
        tables.append(np.where(np.isnan(fixed), own / reference, fixed).reshape(term.premium.shape))
    return base, tables
