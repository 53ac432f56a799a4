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


KINDS: dict[str, Callable[[Random, tuple[int, int]], Array]] = {
    kind.__name__: kind
    for kind in (
        smooth_enrolment,
        trend_and_season,
        random_walk,
        wandering_growth,
        counts,
        breaks_and_jumps,
    )
}


def simulate(kind: str, series: int, length: int, seed: int) -> Array:
    random = np.random.default_rng(seed)
    values = KINDS[kind](random, (series, length))
    return values if kind == "counts" else values * 10 ** random.uniform(3, 5, (series, 1))
