"""Learning a distribution of cost from members' years and their out-of-fold premiums.

Members are sorted by premium and cut into bands. A band's ratios of actual to expected cost, in
slices of rising size, are its scenarios. The dearest slices come from a generalised Pareto fit.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from mlpricing.scoring.cost_distribution import CostDistribution

# The chance of exceeding each edge of a slice: whole per cents, then down by √2 to one in ten
# million, so that a layer at any height meets several slices.
_BODY = 90
_BEYOND = np.concatenate([1 - np.arange(_BODY) / 100, 0.1 * 2 ** (-np.arange(41) / 2), [0]])
_CHANCES = -np.diff(_BEYOND)
# The edges from which the tail may start: the top 10%, 5%, 2.5% and so on.
_TAIL_STARTS = range(_BODY, _BODY + 24, 2)
# Members that a band needs in all, and in its tail, for its scenarios to be more than noise.
_LEAST_IN_BAND = 400
_LEAST_IN_TAIL = 20
# The choices between which held-out loss decides: the number of bands, and how much of their
# difference from all members together they keep.
_BANDS = (2, 3, 5, 8, 13, 20, 32)
_KEPT = (0.5, 0.75, 1.0)
_FOLDS = 3
# So many members settle that choice, and more only slow it.
_MOST_TO_CHOOSE_ON = 100_000
# Premiums that differ by less are one premium, as seen by the fits of different folds.
_ALIKE = 0.05
# The Pareto shape. Its mean is infinite from 1, and no book of health costs comes near that.
_SHAPES = (-0.5, 0.8)
# About the 10% point of the Anderson-Darling test of a fitted Pareto (Choulakian and Stephens
# 2001), and a value that one of some dozen bands seldom reaches by chance.
_MISFIT = 0.75
_MISFIT_OF_ONE = 2.5


@dataclass(frozen=True, kw_only=True)
class MemberYears:
    """Whole years of cover. `cost` and `claims` are for one year, and `premium` expects `cost`."""

    member: np.ndarray
    premium: np.ndarray
    cost: np.ndarray
    claims: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.member)

    def take(self, places: np.ndarray) -> "MemberYears":
        return MemberYears(**{name: values[places] for name, values in vars(self).items()})


@dataclass(frozen=True)
class _Band:
    """Neighbours in premium, from the lowest ratio to the highest. The weights add up to 1."""

    centre: float
    ratio: np.ndarray
    claims: np.ndarray
    weight: np.ndarray


def learn_distribution(years: MemberYears, min_members: int) -> CostDistribution:
    """Learn the scenarios. None is the mean of fewer than `min_members` of the `years`."""
    years = years.take(np.lexsort((years.member, years.cost / years.premium)))
    count, kept = _choose(years, min_members)
    found = _distribution(years, count, min_members, with_tail=True)
    if kept < 1:
        found = _drawn_to(found, _distribution(years, 1, min_members, with_tail=True), kept)
    return found


def _choose(years: MemberYears, min_members: int) -> tuple[int, float]:
    """Choose the number of bands and their pull together, by the held-out pinball loss."""
    logs = np.log(years.premium)
    least = max(_LEAST_IN_BAND, 10 * min_members)
    if logs.std() < _ALIKE:
        return 1, 1.0
    every = 1 + len(years) // _MOST_TO_CHOOSE_ON
    years = years.take(years.member // _FOLDS % every == 0)
    # The cuts follow the cost too, which leaves the dearest bands fewer members.
    counts = [count for count in _BANDS if len(years) >= 2 * count * least]
    losses = dict.fromkeys([(1, 1.0), *((count, kept) for count in counts for kept in _KEPT)], 0.0)
    for fold in range(_FOLDS if counts else 0):
        held = years.take(years.member % _FOLDS == fold)
        fitted = years.take(years.member % _FOLDS != fold)
        pooled = _distribution(fitted, 1, 1, with_tail=False)
        losses[1, 1.0] += _loss(pooled, held)
        for count in counts:
            banded = _distribution(fitted, count, 1, with_tail=False)
            for kept in _KEPT:
                losses[count, kept] += _loss(_drawn_to(banded, pooled, kept), held)
    return min(losses, key=losses.__getitem__)


def _loss(distribution: CostDistribution, years: MemberYears) -> float:
    """Sum the pinball loss of the ratio over levels that span the distribution."""
    ratio = years.cost / years.premium
    place = np.interp(
        np.log(years.premium), np.log(distribution.centres), np.arange(len(distribution.centres))
    )
    # Members are taken at the nearest tenth of a band, which spares a search for each level.
    steps = np.rint(10 * place).astype(int)
    at_steps = np.exp(
        np.interp(
            np.arange(steps.max() + 1) / 10,
            np.arange(len(distribution.centres)),
            np.log(distribution.centres),
        )
    )
    total = 0.0
    for level in (0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99):
        quantile = (distribution.quantile(level, at_steps) / at_steps)[steps]
        total += years.weight @ pinball(ratio, quantile, level)
    return float(total)


def pinball(actual: np.ndarray, quantile: np.ndarray, level: float) -> np.ndarray:
    """Give the loss whose expectation is least at the true quantile."""
    miss = actual - quantile
    return np.maximum(level * miss, (level - 1) * miss)


def _drawn_to(banded: CostDistribution, pooled: CostDistribution, kept: float) -> CostDistribution:
    """Mix each band's scenarios with the pooled ones. It keeps its own mean number of claims."""
    own_level = (banded.claims @ _CHANCES)[:, None]
    pooled_claims = pooled.claims * own_level / (pooled.claims[0] @ _CHANCES or 1.0)
    return dataclasses.replace(
        banded,
        ratios=kept * banded.ratios + (1 - kept) * pooled.ratios,
        claims=kept * banded.claims + (1 - kept) * pooled_claims,
    )


def _distribution(
    years: MemberYears, count: int, min_members: int, *, with_tail: bool
) -> CostDistribution:
    """Make the scenarios of `count` bands. `years` come in the order of their ratios."""
    bands = _bands(years, count)
    ratios = np.array([_slices(band.ratio, band.weight, min_members) for band in bands])
    claims = np.array([_slices(band.claims, band.weight, min_members) for band in bands])
    tails = _tails(bands, ratios, min_members) if with_tail else {}
    for place, fitted in tails.items():
        start = len(_CHANCES) - len(fitted)
        ratios[place, start:] = fitted
        # The fit says nothing of claims, so its scenarios share the tail's mean number.
        claims[place, start:] = claims[place, start:] @ _CHANCES[start:] / _BEYOND[start]
    means = ratios @ _CHANCES
    if not means.all():
        # A band without any cost has no shape of its own.
        if count > 1:
            return _distribution(years, count // 2, min_members, with_tail=with_tail)
        ratios = np.ones_like(ratios)
        means = np.ones(1)
    return CostDistribution(
        chances=_CHANCES,
        centres=np.array([band.centre for band in bands]),
        # In doublings from the centres, so that no one member's premium is kept.
        low=bands[0].centre
        / 2 ** math.ceil(math.log2(bands[0].centre / years.premium.min()) + 0.5),
        high=bands[-1].centre
        * 2 ** math.ceil(math.log2(years.premium.max() / bands[-1].centre) + 0.5),
        ratios=np.maximum.accumulate(ratios, axis=1) / means[:, None],
        claims=claims / means[:, None],
    )


def _bands(years: MemberYears, count: int) -> list[_Band]:
    """Cut where members and expected cost count alike, so that dear members get narrow bands.

    Members with the same premium stay together.
    """
    band = np.zeros(len(years), int)
    if count > 1:
        premium = np.sort(years.premium)
        reached = (np.arange(len(premium)) / len(premium) + premium.cumsum() / premium.sum()) / 2
        least = len(premium) // (4 * count)
        cuts = []
        last = 0
        for place in np.searchsorted(reached, np.arange(1, count) / count):
            place = np.searchsorted(premium, premium[min(place, len(premium) - 1)])
            if least <= place - last and place <= len(premium) - least:
                cuts.append(premium[place])
                last = place
        band = np.searchsorted(cuts, years.premium, side="right")
    bands = []
    for number in range(band.max() + 1):
        own = years.take(band == number)
        weight = own.weight / own.weight.sum()
        centre = float(np.exp(weight @ np.log(own.premium)))
        bands.append(_Band(centre, own.cost / own.premium, own.claims / own.premium, weight))
    return bands


def _slices(values: np.ndarray, weight: np.ndarray, min_members: int) -> np.ndarray:
    """Take the mean in each slice, after pooling neighbours in groups of `min_members`."""
    # Summed from the top, where the slices are too thin for a difference of large sums.
    beyond = np.concatenate([[0], np.cumsum(weight[::-1])])
    total = np.concatenate([[0], np.cumsum((weight * values)[::-1])])
    ends = np.arange(0, max(len(values) - min_members, 0) + 1, min_members)
    ends = np.append(ends, len(values))
    return -np.diff(np.interp(_BEYOND, beyond[ends], total[ends])) / _CHANCES


def _tails(bands: list[_Band], ratios: np.ndarray, min_members: int) -> dict[int, np.ndarray]:
    """Fit Pareto tails of one shape. Give, by band, the slices that replace its dearest ones.

    The tails start as low as they fit, since more members make the shape surer. If none fits, only
    each band's few dearest members are spread out, and they keep their share of the cost.
    """
    least = max(_LEAST_IN_TAIL, 2 * min_members)
    choices = {}
    for place, band in enumerate(bands):
        usable = [
            start
            for start in _TAIL_STARTS
            if ratios[place, start - 1] > 0
            and np.count_nonzero(band.ratio > _threshold(ratios[place], start)) >= least
        ]
        if usable:
            choices[place] = usable
    if not choices:
        return {}
    for wanted in range(_BODY, max(own[-1] for own in choices.values()) + 1, _TAIL_STARTS.step):
        starts = {place: min(max(wanted, own[0]), own[-1]) for place, own in choices.items()}
        thresholds = np.array([_threshold(ratios[at], start) for at, start in starts.items()])
        excess = []
        weight = []
        for place, threshold in zip(starts, thresholds, strict=True):
            band = bands[place]
            over = band.ratio > threshold
            excess.append(band.ratio[over] - threshold)
            weight.append(band.weight[over] * len(over))
        band_of = np.repeat(np.arange(len(starts)), [len(own) for own in excess])
        shape, scales = _pareto(np.concatenate(excess), np.concatenate(weight), band_of)
        if _fits([own / scale for own, scale in zip(excess, scales, strict=True)], weight, shape):
            break
    else:
        means = [ratios[at, own:] @ _CHANCES[own:] / _BEYOND[own] for at, own in starts.items()]
        scales = np.maximum(means - thresholds, 0) * (1 - shape)
    return {
        place: threshold + scale * _pareto_slices(shape, start)
        for (place, start), threshold, scale in zip(starts.items(), thresholds, scales, strict=True)
    }


def _threshold(slices: np.ndarray, start: int) -> float:
    """Give the ratio at which the slice `start` begins, just above any ties there."""
    return float(slices[start - 1] + slices[start]) / 2 * (1 + 1e-9)


def _fits(standard: list[np.ndarray], weight: list[np.ndarray], shape: float) -> bool:
    """Tell whether a Pareto of scale 1 suits these bands' values, together and each alone."""
    together = _anderson_darling(np.concatenate(standard), np.concatenate(weight), shape)
    alone = [_anderson_darling(*own, shape) for own in zip(standard, weight, strict=True)]
    return together < _MISFIT and max(alone) < _MISFIT_OF_ONE


def _pareto(
    excess: np.ndarray, weight: np.ndarray, band_of: np.ndarray
) -> tuple[float, np.ndarray]:
    """Find the shape, and each band's scale, of greatest likelihood."""
    sizes = np.bincount(band_of, weight)
    largest = np.zeros(len(sizes))
    np.maximum.at(largest, band_of, excess)

    def scales_for(shape: float) -> np.ndarray:
        # With a negative shape the distribution ends, and it must reach the largest excess.
        least = max(-shape, 0) * largest * 1.001
        scales = np.maximum(np.bincount(band_of, weight * excess) / sizes, 1.1 * least)
        for _ in range(12):
            pull = np.bincount(band_of, weight * excess / (scales[band_of] + shape * excess))
            step = (1 + shape) * pull / sizes
            scales = np.maximum(scales * (step if shape > 0 else step**0.25), least)
        return scales

    def loss(shape: float) -> float:
        scales = scales_for(shape)
        depth = _depth(excess / scales[band_of], shape)
        return float(sizes @ np.log(scales) + (1 + shape) * (weight @ depth))

    best = minimize_scalar(loss, bounds=_SHAPES, method="bounded", options={"xatol": 1e-3})
    return float(best.x), scales_for(best.x)


def _depth(standard: np.ndarray, shape: float) -> np.ndarray:
    """Give -log of the chance that a Pareto of scale 1 exceeds each value."""
    return np.log1p(shape * standard) / shape


def _anderson_darling(standard: np.ndarray, weight: np.ndarray, shape: float) -> float:
    order = np.argsort(standard)
    share = weight[order] / weight.sum()
    seen = np.cumsum(share) - share / 2
    fitted = -np.expm1(-_depth(standard[order], shape))
    return float(share @ ((fitted - seen) ** 2 / (seen * (1 - seen))) / (share @ share))


def _pareto_slices(shape: float, start: int) -> np.ndarray:
    """Give the mean of a Pareto of scale 1 in each slice from `start`."""
    beyond = _BEYOND[start:] / _BEYOND[start]
    totals = (beyond ** (1 - shape) / (1 - shape) - beyond) / shape
    return np.diff(totals) / np.diff(beyond)
