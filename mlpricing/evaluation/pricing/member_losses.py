"""What each member adds to the sampling error of a model's cross-validated metric.

Most metrics are a smooth function of sums over rows, so a member's part follows from the slope of
that function. The others are computed again without each of some bundles of members: a jackknife.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.config.metric import Metric
from mlpricing.data.training.rows import Rows
from mlpricing.evaluation.gaps import PairedLosses
from mlpricing.evaluation.pricing.folding import FoldedCells
from mlpricing.evaluation.pricing.held_out_rows import HeldOutBatch, HeldPrices, priced_batches
from mlpricing.models.metrics import PARTS, gini, mape
from mlpricing.models.parts import Part

_OVER_ROWS = ("deviance", "mae", "rmse", "relative_rmse", "r2")
# Sorting more rows by member would take a tenth of a run. Members then share a part by the first
# bits of their hash, which moves the standard error by about 0.3%.
_MOST_ROWS_SORTED = 500_000
_BUCKET_BITS = 16
# In this unit of a score, whole numbers add up exactly, and so to one sum in any order.
_GRAIN = 2.0**-46
# The jackknife computes the metric once for each bundle. With 30, Student's t is 4% above normal.
_MOST_BUNDLES = 200
_FEWEST_BUNDLES = 30
_JACKKNIFE_ROWS = 10_000_000

# Takes some rows' exposure, cost, premium and row of the pricing matrix.
RowMetric = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], float]


@dataclass(frozen=True)
class FoldSums:
    """For each fold, the sums of a `Part`: its weight, its total, and its squares."""

    weight: np.ndarray
    total: np.ndarray
    squares: np.ndarray


def member_losses(
    rows: Rows,
    folding: FoldedCells,
    metric: Metric,
    prices: Mapping[str, HeldPrices],
    fold_scores: Mapping[str, Sequence[Mapping[str, float]]],
) -> dict[str, PairedLosses]:
    """Split each model's error among the members of `rows`, over one draw of folds. By label."""
    scores = {
        label: np.array([fold[metric.name] for fold in own]) for label, own in fold_scores.items()
    }
    sides = [(rows, prices)]
    if metric.formula not in _OVER_ROWS:
        batches = list(priced_batches(sides))
        return resampled(metric, _on_rows(folding, metric), batches, folding.groups, scores)
    part = PARTS[metric.part]
    held = [sample for sample, _ in next(iter(prices.values()))]
    names = (part.weight, part.total, part.squares)
    sums = FoldSums(*(np.array([sample[name].sum() for sample in held]) for name in names))
    if rows.one("count(*)")[0] <= _MOST_ROWS_SORTED:
        return summed(metric, priced_batches(sides, part=metric.part), sums, scores)
    unsorted = priced_batches(sides, part=metric.part, in_order=False)
    return _bucketed(metric, unsorted, sums, scores, folding.cells.small.rows_per_member)


def summed(
    metric: Metric,
    batches: Iterable[HeldOutBatch],
    sums: FoldSums,
    scores: Mapping[str, np.ndarray],
) -> dict[str, PairedLosses]:
    """Sum the parts of each unit's rows. `scores` has each model's metric on each fold."""
    parts: dict[str, list[np.ndarray]] = {label: [] for label in scores}
    sizes = []
    digest = hashlib.sha256()
    for batch in batches:
        starts = np.flatnonzero(_is_new(batch.unit))
        is_new_member = _is_new(batch.member)
        sizes.append(np.add.reduceat(is_new_member, starts, dtype=int))
        digest.update(batch.member[is_new_member].tobytes())
        for label, own in scores.items():
            of_rows = _row_parts(metric, batch, batch.prices[label], sums, own)
            parts[label].append(np.add.reduceat(of_rows, starts))
    sign = metric.loss(1.0)
    members = np.concatenate(sizes)
    return {
        label: PairedLosses(
            sign * _mean(own), sign * np.concatenate(parts[label]), members, digest.hexdigest()[:12]
        )
        for label, own in scores.items()
    }


def _bucketed(
    metric: Metric,
    batches: Iterable[HeldOutBatch],
    sums: FoldSums,
    scores: Mapping[str, np.ndarray],
    rows_per_member: int,
) -> dict[str, PairedLosses]:
    """Sum the parts of rows that come in any order, by buckets of units."""
    count = 2**_BUCKET_BITS
    grain = _GRAIN * (max(abs(np.nan_to_num(_mean(own))) for own in scores.values()) or 1.0)
    grains = {label: np.zeros(count) for label in scores}
    sizes = np.zeros(count, int)
    digest = 0
    for batch in batches:
        bucket = (batch.unit >> np.uint64(64 - _BUCKET_BITS)).astype(np.intp)
        sizes += np.bincount(bucket, minlength=count)
        digest += int(batch.member.sum())
        for label, own in scores.items():
            of_rows = _row_parts(metric, batch, batch.prices[label], sums, own)
            grains[label] += np.bincount(bucket, np.rint(of_rows / grain), count)
    sign = metric.loss(1.0)
    members = -(-sizes[sizes > 0] // rows_per_member)
    return {
        label: PairedLosses(
            sign * _mean(own),
            sign * grain * grains[label][sizes > 0],
            members,
            f"{digest % 2**48:x}",
        )
        for label, own in scores.items()
    }


def _row_parts(
    metric: Metric, batch: HeldOutBatch, mean: np.ndarray, sums: FoldSums, scores: np.ndarray
) -> np.ndarray:
    """Take the first-order change that each row makes in the mean of the folds' scores."""
    part = PARTS[metric.part]
    total, weight = _outcomes(part, batch)
    seen = total / np.where(weight > 0, weight, 1)
    score = scores[batch.fold]
    share = weight / np.where(sums.weight > 0, sums.weight, np.nan)[batch.fold]
    fold_mean = (sums.total / np.where(sums.weight > 0, sums.weight, np.nan))[batch.fold]
    # A fold without any cost has no score, and its rows no part.
    with np.errstate(divide="ignore", invalid="ignore"):
        if metric.formula == "deviance":
            change = _unit_deviance(part, seen, mean) - score
        elif metric.formula == "mae":
            change = np.abs(seen - mean) - score
        elif metric.formula == "rmse":
            change = ((seen - mean) ** 2 - score**2) / (2 * score)
        elif metric.formula == "relative_rmse":
            change = (((seen - mean) / fold_mean) ** 2 - score**2) / (2 * score)
            change += score * (1 - seen / fold_mean)
        else:
            variance = (sums.squares / sums.weight)[batch.fold] - fold_mean**2
            change = ((1 - score) * (seen - fold_mean) ** 2 - (seen - mean) ** 2) / variance
        # Folds differ through their members too, and a fold may be a single group.
        parts = share * (change + score - _mean(scores)) / np.isfinite(scores).sum()
    return np.where(np.isfinite(parts), parts, 0.0)


def _outcomes(part: Part, batch: HeldOutBatch) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's total and weight. Only a row with claims and cost has a severity."""
    if part.name == "severity":
        paid = (batch.claims > 0) & (batch.cost > 0)
        return batch.cost * paid, batch.claims * paid
    return batch.claims if part.name == "frequency" else batch.cost, batch.exposure


def _unit_deviance(part: Part, seen: np.ndarray, mean: np.ndarray) -> np.ndarray:
    ones = np.ones(len(seen))
    least = np.where(seen > 0, part.loss(seen, ones, seen), 0.0)
    return 2 * (part.loss(seen, ones, mean) - least)


def resampled(
    metric: Metric,
    compute: RowMetric,
    batches: Sequence[HeldOutBatch],
    groups: np.ndarray,
    scores: Mapping[str, np.ndarray],
) -> dict[str, PairedLosses]:
    """Leave out each bundle of units in turn. `groups` has each cell's row of the matrix."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(batch, name) for batch in batches])

    unit = np.cumsum(_is_new(joined("unit"))) - 1
    affordable = max(_FEWEST_BUNDLES, min(_MOST_BUNDLES, _JACKKNIFE_ROWS // len(unit)))
    count = min(affordable, int(unit[-1]) + 1)
    bundle = unit * count // (unit[-1] + 1)
    is_new_member = _is_new(joined("member"))
    digest = hashlib.sha256(joined("member")[is_new_member].tobytes()).hexdigest()[:12]
    outcomes = joined("exposure"), joined("cost"), groups[joined("cell")]
    fold = joined("fold")

    found = {}
    for label, own in scores.items():
        premium = np.concatenate([batch.prices[label] for batch in batches])
        without = np.tile(own, (count, 1))
        for place in np.flatnonzero(np.isfinite(own)):
            inside = fold == place
            exposure, cost, group, price, of = (a[inside] for a in (*outcomes, premium, bundle))
            for left_out in np.unique(of):
                kept = of != left_out
                without[left_out, place] = np.nan
                if cost[kept].any():
                    rest = exposure[kept], cost[kept], price[kept], group[kept]
                    without[left_out, place] = compute(*rest)
        means = np.array([_mean(folds) for folds in without])
        parts = (_mean(means) - means) * (count - 1) / count
        sizes = np.bincount(bundle[is_new_member], minlength=count)
        sign = metric.loss(1.0)
        found[label] = PairedLosses(sign * _mean(own), sign * np.nan_to_num(parts), sizes, digest)
    return found


def _on_rows(folding: FoldedCells, metric: Metric) -> RowMetric:
    if metric.function and (own := folding.own_metric):
        return lambda exposure, cost, premium, _: own.of_rows(exposure, cost, premium)
    if metric.formula == "gini":
        return lambda exposure, cost, premium, _: gini(exposure, cost, premium)
    return mape


def _is_new(values: np.ndarray) -> np.ndarray:
    return np.r_[True, values[1:] != values[:-1]]


def _mean(scores: np.ndarray) -> float:
    """Average the scores that exist."""
    existing = scores[np.isfinite(scores)]
    return float(existing.mean()) if len(existing) else np.nan
