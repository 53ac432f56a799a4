"""Learning a factor's bins and levels from the exposure of its training values."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import numpy as np

from mlpricing import limits
from mlpricing.errors import UnusableRows
from mlpricing.scoring.factors import MISSING, OTHER, Levels, Numeric, band_labels

MOST_BINS = 255
MOST_BANDS = 10


def learn_numeric(name: str, values: np.ndarray, exposure: np.ndarray, missing: bool) -> Numeric:
    """`values` are distinct and ascending. More than 255 of them are binned by exposure."""
    if not len(values):
        raise UnusableRows(f"the factor {name!r} is empty on every training row")
    low, high = float(values[0]), float(values[-1])
    cuts = _round_quantiles(values, exposure, MOST_BINS) if len(values) > MOST_BINS else []
    starts = np.array([low, *cuts]) if cuts else values
    if cuts:
        bins = np.searchsorted(cuts, values, side="right")
        weight = np.bincount(bins, exposure)
        first = np.searchsorted(values, starts)
        # Rounding must not move a mean out of its bin.
        means = np.bincount(bins, exposure * values) / weight
        values = np.clip(means, values[first], values[[*(first[1:] - 1), -1]])
        exposure = weight
    median = values[np.searchsorted(np.cumsum(exposure), exposure.sum() / 2)]
    return Numeric(
        name,
        low,
        high,
        float(median),
        missing,
        _display_bands(_rounded_starts(starts, bool(cuts)), exposure),
        tuple(cuts),
        tuple(values.tolist()) if cuts else (),
    )


def blurred(factor: Numeric, values: np.ndarray) -> Numeric:
    """The same bins of `values` with short numbers, so that none is one member's own amount."""
    starts = np.array([factor.low, *factor.cuts]) if factor.cuts else values
    edges = _rounded_starts(starts, bool(factor.cuts))
    if not factor.cuts and np.array_equal(edges, starts):
        return factor
    exact = np.array(factor.centres) if factor.cuts else values
    centres = np.maximum([_with_digits(centre, 3, ROUND_FLOOR) for centre in exact], edges)
    return dataclasses.replace(
        factor,
        low=float(edges[0]),
        high=_with_digits(factor.high, 2, ROUND_CEILING),
        median=float(centres[np.searchsorted(exact, factor.median)]),
        cuts=tuple(edges[1:].tolist()),
        centres=tuple(centres.tolist()) if len(edges) > 1 else (),
    )


def learn_bands(
    name: str, edges: Sequence[float], values: np.ndarray, exposure: np.ndarray, missing: bool
) -> Levels:
    if len(values) and values[0] < edges[0]:
        raise UnusableRows(
            f"data.factors.{name}: the value {values[0]:g} lies below the first band, which starts "
            f"at {edges[0]:g}. Start the bands lower, or correct the value."
        )
    by_band = np.bincount(np.searchsorted(edges[1:], values, side="right"), exposure, len(edges))
    labels = band_labels(edges) + (MISSING,) * missing
    return Levels(name, labels, int(by_band.argmax()), True, tuple(map(float, edges)))


def learn_levels(
    name: str, exposure: Mapping[str, float], rare: float = 0.0, order: Sequence[str] = ()
) -> Levels:
    """Levels with less than the share `rare` of exposure are pooled. `order` makes it ordered."""
    least = rare * math.fsum(exposure.values())
    pooled = sorted(level for level, amount in exposure.items() if amount < least)
    kept = {level: amount for level, amount in exposure.items() if amount >= least}
    if pooled:
        kept[OTHER] = kept.get(OTHER, 0.0) + math.fsum(exposure[level] for level in pooled)
    if len(kept) > limits.LEVELS:
        raise UnusableRows(
            f"the factor {name!r} has {len(kept):,} levels, and the limit is {limits.LEVELS:,}. "
            "Raise data.rare_level, or declare it numeric."
        )
    labels = [level for level in order if level in kept] or sorted(kept, key=_natural)
    base = int(np.argmax([kept[level] for level in labels]))
    return Levels(name, tuple(labels), base, bool(order), pooled=tuple(pooled))


def _natural(level: str) -> tuple[bool, list[tuple[str, int]], str]:
    """Sorts 2 before 10, and our own two labels last."""
    pieces = re.findall(r"(\D*)(\d{0,18})", level)
    return level in (MISSING, OTHER), [(text, int(digits or -1)) for text, digits in pieces], level


def _round_quantiles(values: np.ndarray, exposure: np.ndarray, count: int) -> list[float]:
    """Cuts near the quantiles, each the roundest number within its reach. No bin is empty."""
    share = np.cumsum(exposure) / exposure.sum()
    cuts: dict[int, float] = {}
    for step in range(1, count):
        below, above = np.searchsorted(share, [(step - 0.45) / count, (step + 0.45) / count])
        if below < len(values) - 1:
            cut = _roundest(values[below], values[min(above + 1, len(values) - 1)])
            cuts.setdefault(int(np.searchsorted(values, cut)), cut)
    return sorted(cuts.values())


def _roundest(low: float, high: float) -> float:
    """The number above `low` and up to `high` with the fewest digits."""
    if low < 0 <= high:
        return 0.0
    coarsest = -math.ceil(math.log10(max(abs(low), abs(high))))
    for digits in range(coarsest, coarsest + 17):
        rounded = round(float(low + high) / 2, digits)
        if low < rounded <= high:
            return rounded
    return float(high)


def _rounded_starts(starts: np.ndarray, binned: bool) -> np.ndarray:
    """The bins' left edges, with long numbers rounded down as far as no value changes sides."""
    rounded = starts.copy()
    for place, start in enumerate(starts[:1] if binned else starts):
        exact, before = Decimal(repr(float(start))).normalize(), starts[place - 1]
        if len(exact.as_tuple().digits) <= 3 or (start.is_integer() and abs(start) < 1e4):
            continue
        for digits in range(2, 16):
            lower = _with_digits(start, digits, ROUND_FLOOR)
            if not place or lower > before:
                rounded[place] = lower
                break
    return rounded


def _with_digits(number: float, digits: int, rounding: str) -> float:
    exact = Decimal(repr(float(number)))
    return float(exact.quantize(Decimal(1).scaleb(exact.adjusted() + 1 - digits), rounding))


def _display_bands(starts: np.ndarray, exposure: np.ndarray) -> tuple[float, ...]:
    """Up to ten of the bins' left edges: the roundest near each tenth of the exposure."""
    if len(starts) <= MOST_BANDS:
        return tuple(starts.tolist())
    before = (np.cumsum(exposure) - exposure) / exposure.sum() * MOST_BANDS
    edges = {float(starts[0] if starts[-1] - starts[0] < MOST_BANDS else math.floor(starts[0]))}
    for step in range(1, MOST_BANDS):
        distance = np.abs(before - step)
        near = np.flatnonzero(distance <= max(0.3, distance.min()))
        best = min(near, key=lambda at: (_decimals(starts[at]), distance[at]))
        if best > 0:
            edges.add(float(starts[best]))
    return tuple(sorted(edges))


def _decimals(number: float) -> int:
    return -int(Decimal(repr(float(number))).normalize().as_tuple().exponent)
