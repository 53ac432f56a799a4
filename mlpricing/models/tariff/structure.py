"""Choosing the bands, merged levels and interactions that best follow a teacher's log premium."""

import itertools
from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.scoring.factors import MISSING, Factor, Levels, Numeric
from mlpricing.scoring.forms.rating_table import Grouping

# Interactions are sought among this many factors; a few pairs that look best are worked out.
_FACTORS_PAIRED = 16
_PAIRS_TRIED = 6
_ROUGH_GROUPS = 6
# The search for the best runs takes the square of this in memory.
_MOST_PIECES = 256


@dataclass(frozen=True)
class TableShape:
    """How large a table may be. The fields are the parameters of `Tariff`."""

    bands: int
    interactions: int
    interaction_bands: int
    least_gain: float


@dataclass(frozen=True)
class Pieces:
    """A factor's distinct codes in the sample. A missing value, if `apart`, is the last."""

    column: int
    factor: Factor
    values: np.ndarray
    of_cell: np.ndarray
    ordered: bool
    apart: bool

    @classmethod
    def of(cls, column: int, factor: Factor, codes: np.ndarray) -> "Pieces":
        values, of_cell = np.unique(codes[:, column], return_inverse=True)
        if isinstance(factor, Numeric):
            return cls(column, factor, values, of_cell, True, bool(np.isnan(values[-1])))
        apart = factor.ordered and factor.labels[int(values[-1])] == MISSING
        return cls(column, factor, values, of_cell, factor.ordered, apart)

    def rough(self, weight: np.ndarray) -> np.ndarray:
        """Groups to start from: equal shares of an ordered factor, or the heaviest levels."""
        own = np.bincount(self.of_cell, weight)
        if not self.ordered:
            return np.minimum(np.argsort(np.argsort(-own, kind="stable")), 2 * _ROUGH_GROUPS)
        shares = (np.cumsum(own) - own / 2) / own.sum()
        return np.unique((shares * _ROUGH_GROUPS).astype(int), return_inverse=True)[1]

    def grouping(self, groups: np.ndarray, stand_ins: Sequence[int] | None) -> Grouping:
        factor, size = self.factor, int(groups.max()) + 1
        if isinstance(factor, Levels):
            of_level = np.zeros(len(factor.labels), int)
            of_level[self.values.astype(int)] = groups
            of_level = of_level[list(stand_ins)] if stand_ins else of_level
            return Grouping(self.column, size, of_level=tuple(of_level.tolist()))
        edges = self.values[np.flatnonzero(np.diff(groups)) + 1]
        edges = edges[~np.isnan(edges)]
        if factor.cuts:
            edges = np.take(factor.cuts, np.searchsorted(factor.cuts, edges, side="right") - 1)
        return Grouping(self.column, len(edges) + 1 + factor.has_missing, tuple(edges.tolist()))


@dataclass
class _Draft:
    """A term being fitted: the group of each piece on each axis, and its effect on each cell."""

    axes: tuple[Pieces, ...]
    groups: list[np.ndarray]
    most: int
    effect: np.ndarray | float = 0.0

    @property
    def sizes(self) -> list[int]:
        return [int(groups.max()) + 1 for groups in self.groups]

    def regroup(self, residual: np.ndarray, weight: np.ndarray, price: float) -> None:
        for axis, pieces in enumerate(self.axes):
            across, places = 1, pieces.of_cell
            if len(self.axes) == 2:
                across = self.sizes[1 - axis]
                places = places * across + self.groups[1 - axis][self.axes[1 - axis].of_cell]
            total, own = (
                np.bincount(places, each, len(pieces.values) * across).reshape(-1, across)
                for each in (weight * residual, weight)
            )
            apart = pieces.apart and len(total) > 1
            end = len(total) - apart
            groups = best_groups(total[:end], own[:end], pieces.ordered, self.most, price * across)
            self.groups[axis] = np.append(groups, groups.max() + 1) if apart else groups

    def fit(self, residual: np.ndarray, weight: np.ndarray, price: float) -> float:
        """Set `effect`, and return what it explains beyond the price of its multipliers."""
        cells = [groups[axis.of_cell] for axis, groups in zip(self.axes, self.groups, strict=True)]
        places = np.ravel_multi_index(cells, self.sizes)
        total = np.bincount(places, weight * residual)
        means = total / (np.bincount(places, weight) + 1e-12)
        self.effect = means[places]
        return float((total * means).sum() - price * np.prod(self.sizes))


def choose_structure(
    pieces: Sequence[Pieces],
    target: np.ndarray,
    weight: np.ndarray,
    shape: TableShape,
    unpaired: Container[int] = (),
) -> list[tuple[tuple[Pieces, np.ndarray], ...]]:
    """For each term, its factors and their pieces' groups. One-way terms come first.

    Each multiplier must explain `least_gain` of the target's variance. The columns that are
    `unpaired` take part in no interaction.
    """
    weight = weight / weight.sum()
    residual = target - (weight * target).sum()
    # The floor keeps a teacher that is all but flat from getting a table of its rounding errors.
    price = max(shape.least_gain * float((weight * residual**2).sum()), 1e-8)
    drafts = [_Draft((own,), [np.arange(len(own.values))], shape.bands) for own in pieces]

    def sweep(times: int, regroup: bool = True) -> None:
        nonlocal residual
        for draft in drafts * times:
            residual = residual + draft.effect
            if regroup:
                draft.regroup(residual, weight, price)
            draft.fit(residual, weight, price)
            residual = residual - draft.effect

    # Ungrouped first, so that correlated factors share out their effects before any is cut.
    sweep(5, regroup=False)
    sweep(2)
    strongest = sorted(drafts, key=lambda draft: -(weight * draft.effect**2).sum())
    varying = [draft.axes[0] for draft in strongest if len(draft.axes[0].values) > 1]
    paired = [own for own in varying if own.column not in unpaired][:_FACTORS_PAIRED]
    rough = {own.column: own.rough(weight) for own in paired}
    pairs = list(itertools.combinations(sorted(paired, key=lambda own: own.column), 2))
    for _ in range(shape.interactions):
        options = [
            _Draft(p, [rough[own.column] for own in p], shape.interaction_bands) for p in pairs
        ]
        chosen = _best_interaction(options, residual, weight, price)
        if chosen is None:
            break
        pairs = [pair for pair in pairs if pair is not chosen.axes]
        drafts.append(chosen)
        residual = residual - chosen.effect
        sweep(2)
    sweep(2)
    # Missing values always stand apart, so a term can have two groups and still say nothing.
    kept = [d for d in drafts if min(d.sizes) > 1 and (weight * d.effect**2).sum() > price / 2]
    return [tuple(zip(draft.axes, draft.groups, strict=True)) for draft in kept]


def _best_interaction(
    options: list[_Draft], residual: np.ndarray, weight: np.ndarray, price: float
) -> _Draft | None:
    def rough_gain(draft: _Draft) -> float:
        gain, draft.effect = draft.fit(residual, weight, 0.0), 0.0
        return gain

    best, most = None, 0.0
    for draft in sorted(options, key=rough_gain, reverse=True)[:_PAIRS_TRIED]:
        for _ in range(2):
            draft.regroup(residual, weight, price)
        if (gain := draft.fit(residual, weight, price)) > most and min(draft.sizes) > 1:
            best, most = draft, gain
    return best


def best_groups(
    total: np.ndarray, weight: np.ndarray, ordered: bool, most: int, price: float
) -> np.ndarray:
    """Each piece's group, of at most `most`. A group must explain `price` to be worth having.

    `total` (Σ weight·residual) and `weight` have a row for each piece, and a column for each group
    of the other factor of an interaction. Ordered pieces merge only with their neighbours.
    """
    order = np.arange(len(total)) if ordered else _order(total, weight)
    chunk = np.arange(len(order)) * min(len(order), _MOST_PIECES) // len(order)
    firsts = np.flatnonzero(np.diff(chunk, prepend=-1))
    total, weight = (np.add.reduceat(each[order], firsts) for each in (total, weight))
    groups = np.empty(len(order), np.intp)
    groups[order] = _segments(total, weight, most, price)[chunk]
    return groups


def _order(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Levels along the direction in which their residuals differ most."""
    own = weight.sum(axis=1, keepdims=True)
    scaled = total / np.sqrt(own * weight.sum(axis=0) + 1e-300)
    direction = np.linalg.svd(scaled, full_matrices=False)[2][0]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    return np.argsort(scaled @ direction / np.sqrt(own[:, 0] + 1e-300), kind="stable")


def _segments(total: np.ndarray, weight: np.ndarray, most: int, price: float) -> np.ndarray:
    """The best runs of neighbours, exactly, by dynamic programming."""
    count = len(total)
    # explained[i, j] is what one mean for the pieces i to j - 1 explains.
    explained = np.zeros((count + 1, count + 1))
    for totals, weights in zip(total.T, weight.T, strict=True):
        sums, sizes = (np.concatenate([[0.0], np.cumsum(each)]) for each in (totals, weights))
        explained += (sums - sums[:, None]) ** 2 / (np.abs(sizes - sizes[:, None]) + 1e-9)
    explained[np.tril_indices(count + 1)] = -np.inf

    best, starts, gains = explained[0], [np.zeros(count + 1, np.intp)], [explained[0, count]]
    for _ in range(1, min(most, count)):
        options = best[:, None] + explained
        starts.append(options.argmax(axis=0))
        best = options.max(axis=0)
        gains.append(best[count])
    runs = int(np.argmax(gains - price * np.arange(len(gains)))) + 1
    groups, end = np.empty(count, np.intp), count
    for run in reversed(range(runs)):
        start = starts[run][end]
        groups[start:end], end = run, start
    return groups
