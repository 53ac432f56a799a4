"""Shrinking a tree's values, and pruning it by cost complexity."""

import dataclasses

import numpy as np

from mlpricing.models.parts import Part
from mlpricing.scoring.forms.cart import LEAF, Tree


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


def pruned(tree: Tree, part: Part, penalty: float) -> Tree:
    kept = kept_splits(tree, part, np.array([penalty]))[:, 0]
    reached = np.arange(len(kept)) == 0
    for node in tree.forks:
        reached[[tree.left[node], tree.right[node]]] = reached[node] and kept[node]
    place = np.cumsum(reached) - 1
    arrays = {name: array[reached] for name, array in vars(tree).items() if name != "ranks"}
    for side in ("left", "right"):
        arrays[side] = np.where(kept[reached], place[arrays[side]], LEAF)
    return Tree(**arrays, ranks=tree.ranks)
