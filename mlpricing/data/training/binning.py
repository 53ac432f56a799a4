"""Learning a factor's bins and levels from the exposure of its training values."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

import numpy as np

from mlpricing import limits
from mlpricing.errors import UnusableRows
from mlpricing.scoring.factors import MISSING, OTHER, Levels, Numeric, band_labels, natural_order

MOST_BINS = 255
MOST_BANDS = 10
# In a thin tail, each bin reaches this much further from the median than the one before, so that
# no value is more than a sixteenth from where its bin stands.
_TAIL_STEP = 1.12
_MOST_TAIL_BINS = 50
# The mean of fewer values could show one member's, so their bin stands at its middle.
_VALUES_FOR_A_MEAN = 10


def learn_numeric(name: str, values: np.ndarray, exposure: np.ndarray, missing: bool) -> Numeric:
    """Learn a factor of distinct, ascending `values`. More than 255 of them are binned."""
    if not len(values):
        raise UnusableRows(f"the factor {name!r} is empty on every training row")
    cuts: list[float] = []
    starts = centres = values
    if len(values) > MOST_BINS:
        cuts, in_tails = _cuts(values, exposure)
        starts = np.array([values[0], *cuts])
        centres, exposure = _bins(values, exposure, starts, in_tails)
    return Numeric(
        name=name,
        low=float(values[0]),
        high=float(values[-1]),
        median=float(_quantile(centres, exposure, 0.5)),
        has_missing=missing,
        bands=_display_bands(_rounded_starts(starts, bool(cuts)), exposure),
        cuts=tuple(cuts),
        centres=tuple(centres.tolist()) if cuts else (),
    )


def _quantile(values: np.ndarray, exposure: np.ndarray, share: float) -> float:
    return float(values[np.searchsorted(np.cumsum(exposure), exposure.sum() * share)])


def _cuts(values: np.ndarray, exposure: np.ndarray) -> tuple[list[float], list[float]]:
    """Cut by exposure, and again where that leaves a bin wide. Give all cuts, and the latter."""
    median = _quantile(values, exposure, 0.5)
    # A heap at one value, as of members without cost, must not make the spread nothing.
    apart = np.where(values == median, 0.0, exposure)
    spread = _quantile(values, apart, 0.75) - _quantile(values, apart, 0.25)
    count = MOST_BINS
    while True:
        cuts = _round_quantiles(values, exposure, count)
        edges = np.array([values[0], *cuts, values[-1]])
        above = _tail_cuts(edges, median, spread)
        below = [-cut for cut in _tail_cuts(-edges[::-1], -median, spread)]
        in_tails = sorted({*above, *below} - {*cuts, values[0]})
        if (excess := len(cuts) + len(in_tails) + 1 - MOST_BINS) <= 0:
            return sorted([*cuts, *in_tails]), in_tails
        count -= excess


def _tail_cuts(edges: np.ndarray, median: float, spread: float) -> list[float]:
    """Divide each bin above the median that spans over two steps into bins of about one step."""
    spread = spread or edges[-1] - edges[0]
    # Even steps near the median, and steps in proportion far from it.
    along = np.log1p(np.maximum(edges - median, 0) / spread)
    widths = np.diff(along)
    step = math.log(_TAIL_STEP)
    step = max(step, widths[widths > 2 * step].sum() / _MOST_TAIL_BINS)
    cuts = []
    for place in np.flatnonzero(widths > 2 * step):
        for middle in np.arange(along[place] + step, along[place + 1] - step / 4, step):
            reach = np.expm1([middle - step / 4, middle + step / 4])
            cuts.append(_roundest(*(median + spread * reach)))
    return cuts


def _bins(
    values: np.ndarray, exposure: np.ndarray, starts: np.ndarray, in_tails: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Find where each bin stands, and its exposure. A bin in a tail may be empty."""
    bins = np.searchsorted(starts, values, side="right") - 1
    weight = np.bincount(bins, exposure, len(starts))
    count = np.bincount(bins, minlength=len(starts))
    means = np.bincount(bins, exposure * values, len(starts)) / np.where(weight > 0, weight, 1)
    first = np.cumsum(count) - count
    # Rounding must not move a mean out of its bin.
    means = np.clip(means, values[first], values[first + count - 1])
    # The outer bins end at a member's own value, so they stand at or next to their cut.
    middles = np.append((starts[:-1] + starts[1:]) / 2, starts[-1])
    if len(starts) > 2:
        middles[0] = max(starts[0], starts[1] - (starts[2] - starts[1]) / 4)
    is_cut = np.isin(starts, in_tails)
    is_sparse = (is_cut | np.append(is_cut[1:], False)) & (count < _VALUES_FOR_A_MEAN)
    # A value that many members share, such as a cost of 0, is no one's own.
    is_sparse &= weight < exposure.sum() / MOST_BINS / 2
    return np.where(is_sparse | (count == 0), middles, means), weight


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
    labels = (*band_labels(edges), MISSING) if missing else band_labels(edges)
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
    labels = [level for level in order if level in kept] or sorted(kept, key=natural_order)
    base = int(np.argmax([kept[level] for level in labels]))
    return Levels(name, tuple(labels), base, bool(order), pooled=tuple(pooled))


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
