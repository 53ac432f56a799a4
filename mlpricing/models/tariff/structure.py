"""Choosing the bands, merged levels and interactions that best follow a teacher's log premium."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.models.tariff.segments import best_groups
from mlpricing.scoring.factors import MISSING, Factor, Levels, Numeric
from mlpricing.scoring.forms.rating_table import Grouping

# Interactions are sought among this many factors; a few pairs that look best are worked out.
_FACTORS_PAIRED = 16
_PAIRS_TRIED = 6
_ROUGH_GROUPS = 6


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
    bands: int,
    interactions: int,
    interaction_bands: int,
    least_gain: float,
) -> list[tuple[tuple[Pieces, np.ndarray], ...]]:
    """For each term, its factors and their pieces' groups. One-way terms come first.

    Each multiplier must explain `least_gain` of the target's variance.
    """
    weight = weight / weight.sum()
    residual = target - (weight * target).sum()
    # The floor keeps a teacher that is all but flat from getting a table of its rounding errors.
    price = max(least_gain * float((weight * residual**2).sum()), 1e-8)
    drafts = [_Draft((own,), [np.arange(len(own.values))], bands) for own in pieces]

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
    paired = [d.axes[0] for d in strongest if len(d.axes[0].values) > 1][:_FACTORS_PAIRED]
    rough = {own.column: own.rough(weight) for own in paired}
    pairs = list(itertools.combinations(sorted(paired, key=lambda own: own.column), 2))
    for _ in range(interactions):
        options = [_Draft(p, [rough[own.column] for own in p], interaction_bands) for p in pairs]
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
