"""Multiplicative tables of a fitted estimator, with some factors held fixed."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from mlpricing.scoring.factors import Levels
from mlpricing.scoring.forms.base import Form
from mlpricing.scoring.forms.rating_table import Grouping, RatingTable

# A base rate, and the tables whose `premium` multiplies it into the pure premium.
Rated = tuple[float, Sequence[RatingTable]]

_PROBES = 2_000


def holding(rated: Rated, held: Mapping[int, float]) -> Rated:
    """The tables without the axes of the columns that `held` gives a code."""
    base, terms = rated[0], []
    codes = np.zeros((1, max(held, default=0) + 1))
    codes[0, list(held)] = list(held.values())
    for term in rated[1]:
        at = tuple(
            int(grouping.groups(codes)[0]) if grouping.column in held else slice(None)
            for grouping in term.groupings
        )
        if free := tuple(each for each in term.groupings if each.column not in held):
            terms.append(RatingTable(free, term.frequency[at], term.premium[at]))
        else:
            base *= float(term.premium[at])
    return base, terms


def read_off(
    form: Form, held: Mapping[int, float], pairs: Sequence[tuple[int, int]] = ()
) -> Rated | None:
    """Tables read off the prices: one for each factor, and one for each of `pairs` of columns.

    They are kept only if they give the price of any combination of levels.
    """
    factors = form.factors_
    free = [at for at, f in enumerate(factors) if at not in held and f.name in form.used_factors]
    if not all(isinstance(factors[column], Levels) for column in free):
        return None
    sizes = {column: len(factors[column].labels) for column in free}
    reference = np.array([[held.get(at, factor.reference) for at, factor in enumerate(factors)]])

    def prices(codes: np.ndarray) -> np.ndarray:
        rates = form.price(codes)
        return np.array([rates.frequency, rates.premium])

    def tabled(codes: np.ndarray) -> np.ndarray:
        found = np.repeat(base, len(codes), axis=1)
        for term in terms:
            found *= [own.take(term.places(codes)) for own in (term.frequency, term.premium)]
        return found

    base, terms = prices(reference), list[RatingTable]()
    for columns in [*((at,) for at in free), *(pair for pair in pairs if set(pair) <= set(free))]:
        shape = [sizes[column] for column in columns]
        codes = np.repeat(reference, np.prod(shape), axis=0)
        codes[:, list(columns)] = list(product(*map(range, shape)))
        groupings = (Grouping(at, sizes[at], of_level=tuple(range(sizes[at]))) for at in columns)
        multipliers = (prices(codes) / tabled(codes)).reshape(2, *shape)
        terms.append(RatingTable(tuple(groupings), *multipliers))
    probes = np.repeat(reference, _PROBES, axis=0)
    probes[:, free] = np.random.default_rng(0).integers(
        list(sizes.values()), size=(_PROBES, len(free))
    )
    exact = np.allclose(tabled(probes)[1], prices(probes)[1], rtol=1e-10, atol=0)
    return (float(base[1, 0]), terms) if exact else None
