"""Rates that are a base times one multiplier for each grouping, under a Tweedie loss."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

# Large tables get fewer rounds. Their totals settle long before their single multipliers do.
_LEAST_ROUNDS = 5
_MOST_ROUNDS = 200
_MOST_WORK = 10_000_000
# A smaller step changes no price by a cent in a thousand.
_LAST_STEP = 1e-5


@dataclass(frozen=True)
class MultiplicativeFit:
    """Each row's rate is `base` times its group's entry in each of `multipliers`."""

    base: float
    multipliers: list[np.ndarray]
    rates: np.ndarray


def fit_multipliers(
    groupings: Sequence[np.ndarray],
    amount: np.ndarray,
    volume: np.ndarray,
    *,
    power: float = 1.0,
    sizes: Sequence[int] | None = None,
    prior: float = 0.0,
    late: Collection[int] = (),
    early_rounds: int = 0,
    most_rounds: int | None = None,
    limits: Mapping[int, Callable[[np.ndarray, np.ndarray], np.ndarray]] | None = None,
) -> MultiplicativeFit:
    """Fit rates of `amount` per `volume`, giving each grouping in turn its exact optimum.

    At `power` 1 this is Bailey's (1963) method of marginal totals. A grouping numbers each row's
    group from 0, and has `sizes` groups. `prior`, a share of the volume, draws each multiplier
    to 1. The groupings at the places `late` sit out the first `early_rounds`. `limits` has, for
    some places, a function from the free optimum and its weights to the best that is allowed.
    """
    if most_rounds is None:
        affordable = _MOST_WORK // (len(amount) * max(len(groupings), 1))
        most_rounds = min(max(affordable, _LEAST_ROUNDS), _MOST_ROUNDS)
    base = float(amount.sum() / volume.sum())
    share = volume / volume.sum()
    observed = amount / (amount.sum() or 1.0)
    fitted = np.ones(len(amount))
    multipliers = [np.ones(size) for size in sizes or [each.max() + 1 for each in groupings]]
    for number in range(most_rounds):
        moved = 0.0
        for place, (groups, own) in enumerate(zip(groupings, multipliers, strict=True)):
            if place in late and number < early_rounds:
                continue
            seen = observed
            expected = share * fitted
            if power != 1:
                weight = fitted ** (1 - power)
                seen = seen * weight
                expected *= weight
            above: np.ndarray = np.bincount(groups, seen, len(own))
            below: np.ndarray = np.bincount(groups, expected, len(own))
            if prior:
                above = above + prior / own
                below = below + prior
            step = np.divide(above, below, out=np.ones(len(own)), where=below > 0)
            if limits and place in limits:
                step = limits[place](own * step, below * own ** (power - 2)) / own
            own *= step
            fitted *= step[groups]
            moved = max(moved, float(np.abs(step - 1).max()))
        if number >= early_rounds and moved < _LAST_STEP:
            break
    return MultiplicativeFit(base, multipliers, base * fitted)
