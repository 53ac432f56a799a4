"""One regression tree: grown by scikit-learn, kept as arrays, pruned by cost complexity."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlpricing.models.parts import Part
from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import Levels, Numeric

_MOST_LEAVES = 512
_LEAF = -1


@dataclass(frozen=True)
class Tree:
    """Arrays by node; a parent comes before its children. A row below `threshold` goes left."""

    column: np.ndarray
    threshold: np.ndarray
    missing_left: np.ndarray
    left: np.ndarray
    right: np.ndarray
    total: np.ndarray
    weight: np.ndarray
    value: np.ndarray
    # For each column of unordered levels, their ranks by training mean. Thresholds split these.
    ranks: dict[int, np.ndarray]

    @property
    def leaves(self) -> np.ndarray:
        return np.flatnonzero(self.left == _LEAF)

    @property
    def forks(self) -> np.ndarray:
        return np.flatnonzero(self.left != _LEAF)

    def leaf_of(self, codes: np.ndarray) -> np.ndarray:
        values = _ranked(codes, self.ranks)
        node, rows = np.zeros(len(codes), np.intp), np.arange(len(codes))
        while len(rows := rows[self.left[node[rows]] != _LEAF]):
            at = node[rows]
            value = values[rows, self.column[at]]
            goes_left = np.where(np.isnan(value), self.missing_left[at], value < self.threshold[at])
            node[rows] = np.where(goes_left, self.left[at], self.right[at])
        return node

    def node_sums(self, leaf: np.ndarray, amount: np.ndarray) -> np.ndarray:
        sums = np.bincount(leaf, amount, len(self.left))
        for node in self.forks[::-1]:
            sums[node] = sums[self.left[node]] + sums[self.right[node]]
        return sums

    def shrunk(self, part: Part, credibility: float) -> "Tree":
        """Each node's value moved towards its parent's, which counts as `credibility` claims."""
        value = self.total / self.weight
        prior = credibility / part.claims_behind(np.ones(1), value[0])[0]
        for node in self.forks:
            for child in (self.left[node], self.right[node]):
                value[child] = (self.total[child] + prior * value[node]) / (
                    self.weight[child] + prior
                )
        return dataclasses.replace(self, value=value)

    def kept_splits(self, part: Part, penalties: np.ndarray) -> np.ndarray:
        """By node and penalty, whether the split pays. A penalty is deviance per claim and leaf."""
        mean = self.total / self.weight
        claims = part.claims_behind(self.weight[:1], mean[0])[0]
        cost = 2 * part.loss(self.total, self.weight, mean)[:, None] / claims + penalties
        kept = np.zeros(cost.shape, bool)
        for node in self.forks[::-1]:
            below = cost[self.left[node]] + cost[self.right[node]]
            kept[node] = below < cost[node]
            cost[node] = np.minimum(below, cost[node])
        return kept

    def over_leaves(self, kept: np.ndarray, amount: np.ndarray) -> np.ndarray:
        """For each penalty, the sum of the nodes' `amount` over the pruned tree's leaves."""
        sums = np.repeat(amount[:, None], kept.shape[1], axis=1)
        for node in self.forks[::-1]:
            sums[node] = np.where(
                kept[node], sums[self.left[node]] + sums[self.right[node]], sums[node]
            )
        return sums[0]

    def pruned(self, part: Part, penalty: float) -> "Tree":
        kept = self.kept_splits(part, np.array([penalty]))[:, 0]
        reached = np.arange(len(kept)) == 0
        for node in self.forks:
            reached[[self.left[node], self.right[node]]] = reached[node] and kept[node]
        place = np.cumsum(reached) - 1
        arrays = {name: array[reached] for name, array in vars(self).items() if name != "ranks"}
        for side in ("left", "right"):
            arrays[side] = np.where(kept[reached], place[arrays[side]], _LEAF)
        return Tree(**arrays, ranks=self.ranks)

    def as_json(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Tree":
        arrays = {name: np.array(array) for name, array in saved.items() if name != "ranks"}
        return cls(**arrays, ranks={int(at): np.array(of) for at, of in saved["ranks"].items()})


def grow(sample: Sample, part: Part, min_leaf_claims: float) -> Tree:
    """A large tree. The Poisson criterion never makes a leaf whose mean is zero."""
    from sklearn.tree import DecisionTreeRegressor

    used = sample[part.weight] > 0
    total, weight, mean = sample[part.total][used], sample[part.weight][used], part.mean(sample)
    claims = part.claims_behind(weight, mean)
    ranks = {}
    for column, factor in enumerate(sample.factors):
        if isinstance(factor, Levels) and not factor.ordered:
            level, size = factor.positions(sample.codes[used, column]), len(factor.labels)
            # One claim at the mean places the levels that have none.
            observed = np.bincount(level, claims * total / weight / mean, size) + 1
            relative = observed / (np.bincount(level, claims, size) + 1)
            ranks[column] = np.argsort(np.argsort(relative, kind="stable"))
    values = _ranked(sample.codes[used], ranks)
    # scikit-learn works in single precision, so it gets the places of the values, which are exact.
    distinct = [np.unique(column[~np.isnan(column)]) for column in values.T]
    places = [
        np.where(np.isnan(column), np.nan, np.searchsorted(known, column))
        for known, column in zip(distinct, values.T, strict=True)
    ]
    grower = DecisionTreeRegressor(
        criterion="poisson",
        min_weight_fraction_leaf=min(0.5, min_leaf_claims / claims.sum()),
        max_leaf_nodes=_MOST_LEAVES,
        random_state=0,
    )
    # Rounding lets a change of units, which moves only the last bits, grow the same tree.
    target, claims = (np.float32(array).astype(float) for array in (total / weight / mean, claims))
    grown = grower.fit(np.array(places, np.float32).T, target, sample_weight=claims).tree_
    threshold = np.zeros(grown.node_count)
    for node in np.flatnonzero(grown.children_left != _LEAF):
        known, factor = distinct[grown.feature[node]], sample.factors[grown.feature[node]]
        if grown.threshold[node] >= len(known) - 1:
            threshold[node] = np.finfo(float).max
            continue
        threshold[node] = known[int(grown.threshold[node]) + 1]
        if isinstance(factor, Numeric) and factor.cuts:
            threshold[node] = factor.cuts[factor.centres.index(threshold[node]) - 1]
    sides = grown.missing_go_to_left.astype(bool), grown.children_left, grown.children_right
    tree = Tree(grown.feature, threshold, *sides, threshold, threshold, threshold, ranks)
    leaf = tree.leaf_of(sample.codes[used])
    total, weight = tree.node_sums(leaf, total), tree.node_sums(leaf, weight)
    return _without_empty_leaves(dataclasses.replace(tree, total=total, weight=weight))


def _without_empty_leaves(tree: Tree) -> Tree:
    """Undo the splits that rounding let through although one side has no claim."""
    left, right = tree.left.copy(), tree.right.copy()
    for node in tree.forks:
        if min(tree.total[left[node]], tree.total[right[node]]) <= 0:
            left[node] = right[node] = _LEAF
    total = np.maximum(tree.total, np.finfo(float).tiny)
    return dataclasses.replace(tree, left=left, right=right, total=total, value=total / tree.weight)


def _ranked(codes: np.ndarray, ranks: Mapping[int, np.ndarray]) -> np.ndarray:
    values = codes.copy(order="K")
    for column, rank in ranks.items():
        values[:, column] = rank[codes[:, column].astype(np.intp)]
    return values
