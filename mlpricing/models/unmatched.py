"""Cost without a claim and claims without a cost, where they fall unevenly over the factors.

Severity is learned from rows that have both, and rebalancing spreads the rest in proportion. That
is wrong where one plan's drugs count no visit, or its visits fall below a deductible. The cost
that severity learns from is then multiplied, level by level, by what those rows leave out.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from mlpricing.data.training.cells import Cells
from mlpricing.scoring.factors import Factor

# By factor's name, a multiplier for each of its labels.
Uplift = Mapping[str, np.ndarray]

# A smaller share of the total moves no price much, however it falls.
_LEAST_SHARE = 0.01
# Strict, since every factor is tried in every fold.
_SIGNIFICANCE = 0.001
# Gaps between levels below this root mean square are lost among the errors of any fit.
_LEAST_SPREAD = 0.02
_MOST_STEPS = 8


def learn_uplift(cells: Cells, benefit: str, parts: np.ndarray) -> Uplift:
    """Learn the multipliers from the marked `parts`. Where all falls evenly, there are none."""
    sums = cells.benefits[benefit]
    uplift: dict[str, np.ndarray] = {}
    for name, power in (("cost", 1), ("claims", -1)):
        whole = sums[name]
        paid = sums[f"paid_{name}"]
        if not 0 < paid @ parts < (1 - _LEAST_SHARE) * (whole @ parts):
            continue
        used = parts & (whole > 0)
        levels = {
            factor.name: factor.positions(codes)[cells.cell_of_part[used]]
            for factor, codes in zip(cells.factors, cells.codes.T, strict=True)
        }
        found = _multipliers(cells.factors, levels, whole[used], paid[used])
        for factor, multipliers in found.items():
            uplift[factor] = uplift.get(factor, 1.0) * multipliers**power
    return uplift


def uplift_of(uplift: Uplift, factors: Sequence[Factor], codes: np.ndarray) -> np.ndarray:
    """Multiply out the uplift of each row of `codes`."""
    found = np.ones(len(codes))
    for factor, column in zip(factors, codes.T, strict=True):
        if factor.name in uplift:
            found *= uplift[factor.name][factor.positions(column)]
    return found


def levels_without_claims(factors: Sequence[Factor], codes: np.ndarray, sums: Any) -> list[str]:
    """Name the levels that have a share of the cost, but no paid row for an uplift to multiply."""
    cost = sums["cost"]
    least = _LEAST_SHARE * cost.sum()
    if cost.sum() - sums["paid_cost"].sum() < least:
        return []
    found = []
    for factor, column in zip(factors, codes.T, strict=True):
        level = factor.positions(column)
        unmatched = (np.bincount(level, cost) > least) & (
            np.bincount(level, sums["paid_cost"]) == 0
        )
        found += [f"{factor.name} = {factor.labels[at]}" for at in np.flatnonzero(unmatched)]
    return found


def _multipliers(
    factors: Sequence[Factor], levels: Mapping[str, np.ndarray], whole: np.ndarray, paid: np.ndarray
) -> dict[str, np.ndarray]:
    """Fit `whole` as a multiple of `paid`, each time by the factor that explains most surely."""
    found: dict[str, np.ndarray] = {}
    expected = paid
    for _ in range(_MOST_STEPS):
        expected = expected * whole.sum() / expected.sum()
        tried = {
            factor.name: _step(levels[factor.name], len(factor.labels), whole, expected)
            for factor in factors
        }
        best = min(tried, key=lambda name: tried[name][0])
        chance, step = tried[best]
        if chance > _SIGNIFICANCE:
            break
        found[best] = found.get(best, 1.0) * step
        expected = expected * step[levels[best]]
    return found


def _step(
    level: np.ndarray, size: int, actual: np.ndarray, expected: np.ndarray
) -> tuple[float, np.ndarray]:
    """Give the chance of such gaps between levels by luck, and each level's credible ratio.

    No member is in two parts of a cell, so their spread measures the luck. It is the jackknife's,
    under which one stray row is no evidence. The credibility is Bühlmann and Straub's (1970).
    """
    volume = np.bincount(level, expected, size)
    gap = np.bincount(level, actual, size) - volume
    known = volume > 0
    between = int(known.sum()) - 1
    within = len(level) - between - 1
    if min(between, within) < 1:
        return 1.0, np.ones(size)
    volume[~known] = np.inf
    share = expected / volume[level]
    residual = actual - expected - share * gap[level]
    jackknifed = np.divide(residual, 1 - share, out=gap[level], where=share < 0.999)
    variance = np.bincount(level, jackknifed**2, size)[known]
    gap = gap[known]
    volume = volume[known]
    variance = np.maximum(variance, volume * variance.sum() / volume.sum()) + 1e-12 * volume**2
    spread = max(float(((gap**2 - variance) / volume).sum() / volume.sum()), 0.0)
    step = np.ones(size)
    if spread < _LEAST_SPREAD**2:
        return 1.0, step
    step[known] += spread * volume * gap / (spread * volume**2 + variance)
    return float(special.fdtrc(between, within, (gap**2 / variance).sum() / between)), step
