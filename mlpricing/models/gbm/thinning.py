"""Fewer cells for a search where claims are rare: most cells then only add to the exposure."""

import numpy as np

# So many cells without a claim are kept for each one with claims, and at least so many in all.
_PER_CLAIMING_CELL = 2
_LEAST = 20_000


def thinned(total: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """How many cells each stands for: 1 with a `total`, and otherwise 0 or more.

    Cells are drawn at equal steps of their `expected` claims. They come sorted by their factors,
    so any group keeps its expected claims more closely than in a random draw.
    """
    stands_for, empty = np.ones(len(total)), total == 0
    wanted = max(_PER_CLAIMING_CELL * int((~empty).sum()), _LEAST)
    if empty.sum() > 1.5 * wanted:
        chance = np.minimum(expected[empty] * wanted / expected[empty].sum(), 1)
        drawn = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0)
        stands_for[empty] = drawn / chance
    return stands_for
