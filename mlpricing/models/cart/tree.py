"""Growing one large regression tree with scikit-learn."""

import dataclasses

import numpy as np

from mlpricing.models.cart.pruning import node_sums
from mlpricing.models.parts import Part
from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import Levels, Numeric
from mlpricing.scoring.forms.cart import LEAF, Tree, ranked

_MOST_LEAVES = 512


def grow(sample: Sample, part: Part, min_leaf_claims: float) -> Tree:
    """A large tree. The Poisson criterion never makes a leaf whose mean is zero."""
    from sklearn.tree import DecisionTreeRegressor

    used = sample[part.weight] > 0
    total, weight, mean = part.totals(sample)[used], part.weights(sample)[used], part.mean(sample)
    claims = part.claims_behind(weight, mean)
    ranks = {}
    for column, factor in enumerate(sample.factors):
        if isinstance(factor, Levels) and not factor.ordered:
            level, size = factor.positions(sample.codes[used, column]), len(factor.labels)
            # One claim at the mean places the levels that have none.
            observed = np.bincount(level, claims * total / weight / mean, size) + 1
            relative = observed / (np.bincount(level, claims, size) + 1)
            ranks[column] = np.argsort(np.argsort(relative, kind="stable"))
    values = ranked(sample.codes[used], ranks)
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
    for node in np.flatnonzero(grown.children_left != LEAF):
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
    total, weight = node_sums(tree, leaf, total), node_sums(tree, leaf, weight)
    return _without_empty_leaves(dataclasses.replace(tree, total=total, weight=weight))


def _without_empty_leaves(tree: Tree) -> Tree:
    """Undo the splits that rounding let through although one side has no claim."""
    left, right = tree.left.copy(), tree.right.copy()
    for node in tree.forks:
        if min(tree.total[left[node]], tree.total[right[node]]) <= 0:
            left[node] = right[node] = LEAF
    total = np.maximum(tree.total, np.finfo(float).tiny)
    return dataclasses.replace(tree, left=left, right=right, total=total, value=total / tree.weight)
