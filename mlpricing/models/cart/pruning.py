"""Shrinking a tree's values, and pruning it by cost complexity."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mlpricing.models.parts import Part, summed_path
from mlpricing.models.sample import Sample
from mlpricing.scoring.forms.cart import LEAF, Tree

# From the root alone to the whole tree. Of equally good penalties, the first is chosen.
PENALTIES = np.concatenate([[1e3], np.logspace(0, -7, 57)])
RULES = ("best", "one_standard_error")


def node_sums(tree: Tree, leaf: np.ndarray, amount: np.ndarray) -> np.ndarray:
    sums = np.bincount(leaf, amount, len(tree.left))
    for node in tree.forks[::-1]:
        sums[node] = sums[tree.left[node]] + sums[tree.right[node]]
    return sums


def shrunk(tree: Tree, part: Part, credibility: float) -> Tree:
    """Each node's value moved towards its parent's, which counts as `credibility` claims."""
    value = tree.total / tree.weight
    prior = credibility / part.claims_behind(np.ones(1), value[0])[0]
    for node in tree.forks:
        for child in (tree.left[node], tree.right[node]):
            value[child] = (tree.total[child] + prior * value[node]) / (tree.weight[child] + prior)
    return dataclasses.replace(tree, value=value)


def kept_splits(tree: Tree, part: Part, penalties: np.ndarray) -> np.ndarray:
    """By node and penalty, whether the split pays. A penalty is deviance per claim and leaf."""
    mean = tree.total / tree.weight
    claims = part.claims_behind(tree.weight[:1], mean[0])[0]
    cost = 2 * part.loss(tree.total, tree.weight, mean)[:, None] / claims + penalties
    kept = np.zeros(cost.shape, bool)
    for node in tree.forks[::-1]:
        below = cost[tree.left[node]] + cost[tree.right[node]]
        kept[node] = below < cost[node]
        cost[node] = np.minimum(below, cost[node])
    return kept


def over_leaves(tree: Tree, kept: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """For each penalty, the sum of the nodes' `amount` over the pruned tree's leaves."""
    sums = np.repeat(amount[:, None], kept.shape[1], axis=1)
    for node in tree.forks[::-1]:
        sums[node] = np.where(
            kept[node], sums[tree.left[node]] + sums[tree.right[node]], sums[node]
        )
    return sums[0]


def leaf_counts(tree: Tree, part: Part, penalties: np.ndarray) -> np.ndarray:
    return over_leaves(tree, kept_splits(tree, part, penalties), np.ones(len(tree.left), int))


def least_penalty(tree: Tree, part: Part, most_leaves: int | None) -> float:
    """The penalty of the largest tree on the pruning path that has at most so many leaves."""
    if most_leaves is None or leaf_counts(tree, part, np.zeros(1))[0] <= most_leaves:
        return 0.0
    high, low = PENALTIES[0], 1e-15
    for _ in range(4):
        tried = np.geomspace(high, low, 64)
        last = min(np.flatnonzero(leaf_counts(tree, part, tried) <= most_leaves)[-1], 62)
        high, low = tried[last], tried[last + 1]
    return float(high)


def gap_errors(paths: Sequence[np.ndarray]) -> np.ndarray:
    """By penalty, the standard error of the folds' summed gap to the best penalty's loss."""
    if len(paths) < 2:
        return np.zeros(len(PENALTIES))
    gaps = np.array(paths) - np.array(paths)[:, [summed_path(paths).argmin()]]
    return gaps.std(axis=0, ddof=1) * np.sqrt(len(paths))


def chosen_penalty(paths: Sequence[np.ndarray], rule: str) -> float:
    """The penalty that `rule` takes, given each fold's held-out losses."""
    if not paths:
        return float(PENALTIES[0])
    losses = summed_path(paths)
    allowed = gap_errors(paths) if rule == "one_standard_error" else 0.0
    return float(PENALTIES[np.argmax(losses - losses.min() <= allowed)])


def pruned(tree: Tree, part: Part, penalty: float) -> Tree:
    return _with_splits(tree, kept_splits(tree, part, np.array([penalty]))[:, 0])


def without_small_leaves(tree: Tree, sample: Sample) -> Tree:
    """Undo each split that sets a few members apart, since a node tells its members' cost."""
    leaf = tree.leaf_of(sample.codes)
    records, exposure = (node_sums(tree, leaf, sample[name]) for name in ("records", "exposure"))
    small = sample.cells.small.hidden(records, exposure * sample.unit_weight)
    return _with_splits(tree, (tree.left != LEAF) & ~small[tree.left] & ~small[tree.right])


def _with_splits(tree: Tree, kept: np.ndarray) -> Tree:
    reached = np.arange(len(kept)) == 0
    for node in tree.forks:
        reached[[tree.left[node], tree.right[node]]] = reached[node] and kept[node]
    place = np.cumsum(reached) - 1
    arrays = {name: array[reached] for name, array in vars(tree).items() if name != "ranks"}
    for side in ("left", "right"):
        arrays[side] = np.where(kept[reached], place[arrays[side]], LEAF)
    return Tree(**arrays, ranks=tree.ranks)
