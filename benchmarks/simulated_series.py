"""Simulated monthly series of several kinds, none with a break unless its name says so."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

Array = NDArray[np.float64]
Random = np.random.Generator


def _noise(random: Random, shape: tuple[int, int], low: float, high: float) -> Array:
    return random.normal(size=shape) * random.uniform(low, high, (shape[0], 1))


def _line(random: Random, shape: tuple[int, int], mean: float, spread: float) -> Array:
    return random.normal(mean, spread, (shape[0], 1)) * np.arange(shape[1])


def _wave(random: Random, shape: tuple[int, int]) -> Array:
    angles = 2 * np.pi * (np.arange(shape[1]) + random.uniform(0, 12, (shape[0], 1))) / 12
    return random.uniform(0.03, 0.15, (shape[0], 1)) * (np.sin(angles) + 0.3 * np.cos(2 * angles))


def smooth_enrolment(random: Random, shape: tuple[int, int]) -> Array:
    """A steady number of new members a month, and a small random walk."""
    line = np.maximum(_line(random, shape, 0.003, 0.003), -0.004 * np.arange(shape[1]))
    return 1 + line + _noise(random, shape, 0.001, 0.004).cumsum(axis=1)


def trend_and_season(random: Random, shape: tuple[int, int]) -> Array:
    noise = _noise(random, shape, 0.01, 0.04)
    return np.exp(_line(random, shape, 0.003, 0.003) + _wave(random, shape) + noise)


def random_walk(random: Random, shape: tuple[int, int]) -> Array:
    return np.exp(_noise(random, shape, 0.005, 0.03).cumsum(axis=1))


def wandering_growth(random: Random, shape: tuple[int, int]) -> Array:
    growth = lfilter([1], [1, -0.92], _noise(random, shape, 0.0005, 0.002))
    return np.exp((0.001 + growth + _noise(random, shape, 0.001, 0.004)).cumsum(axis=1))


def counts(random: Random, shape: tuple[int, int]) -> Array:
    means = np.exp(random.uniform(1.5, 5, (shape[0], 1)) + _wave(random, shape))
    return random.poisson(means).astype(float)


def breaks_and_jumps(random: Random, shape: tuple[int, int]) -> Array:
    regimes = (random.random(shape) < 1 / 24).cumsum(axis=1)
    growth = np.take_along_axis(random.normal(0.001, 0.007, shape), regimes, axis=1)
    jumps = (random.random(shape) < 0.015) * random.normal(0, 0.08, shape)
    return np.exp((growth + jumps + _noise(random, shape, 0.002, 0.006)).cumsum(axis=1))


def _shared(random: Random, shape: tuple[int, int], common: Array) -> Array:
    """One path that every series follows, each to its own degree."""
    return random.uniform(0.5, 1.5, (shape[0], 1)) * common


def policy_break(random: Random, shape: tuple[int, int]) -> Array:
    """All series rise for years under a new rule, fall when it ends, and then settle."""
    months = np.arange(shape[1]) - random.integers(shape[1] // 4, shape[1] - 12)
    rise, fall = random.integers(18, 40), random.integers(10, 18)
    phases = [months < 0, months < rise, months < rise + fall]
    growth = np.select(phases, [0, 0.008, -0.012], -0.002) * random.choice([-1, 1])
    common = lfilter([0.5], [1, -0.5], growth) + random.normal(0, 0.001, shape[1])
    return np.exp((_shared(random, shape, common) + _noise(random, shape, 0.001, 0.003)).cumsum(1))


def ageing(random: Random, shape: tuple[int, int]) -> Array:
    """Very smooth growth with a slight season, which all series share."""
    months = np.arange(shape[1])
    common = 0.002 + lfilter([1], [1, -0.8], random.normal(0, 0.0001, shape[1]))
    common += 0.0003 * np.sin(2 * np.pi * months / 12)
    return 1 + (_shared(random, shape, common) + _noise(random, shape, 0.0001, 0.0004)).cumsum(1)


def renewals(random: Random, shape: tuple[int, int]) -> Array:
    """Members join once a year, by an amount that varies, and lapse in between."""
    january = (np.arange(shape[1]) + random.integers(12)) % 12 == 0
    joining = 0.05 + random.normal(0, 0.01, shape[1]) + random.normal(0, 0.01, shape)
    return np.exp(
        (np.where(january, joining, -0.003) + _noise(random, shape, 0.001, 0.003)).cumsum(1)
    )


def skewed_costs(random: Random, shape: tuple[int, int]) -> Array:
    """The median lies 4% to 27% below the mean."""
    return np.exp(_line(random, shape, 0.003, 0.002) + _noise(random, shape, 0.3, 0.8))


def sparse_counts(random: Random, shape: tuple[int, int]) -> Array:
    """Most months have no claim."""
    return random.poisson(random.uniform(0.1, 0.6, (shape[0], 1)), shape).astype(float)


KINDS: dict[str, Callable[[Random, tuple[int, int]], Array]] = {
    kind.__name__: kind
    for kind in (
        smooth_enrolment,
        trend_and_season,
        random_walk,
        wandering_growth,
        counts,
        breaks_and_jumps,
        policy_break,
        ageing,
        renewals,
        skewed_costs,
        sparse_counts,
    )
}


def simulate(kind: str, series: int, length: int, seed: int) -> Array:
    random = np.random.default_rng(seed)
    values = KINDS[kind](random, (series, length))
    return values if kind.endswith("counts") else values * 10 ** random.uniform(3, 5, (series, 1))
