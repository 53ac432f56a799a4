"""What fitted trees tell of themselves: their rules, their nodes and the matrix of leaves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.models.cart.pruning import node_sums
from mlpricing.models.cart.rules import leaf_rules, node_conditions, outline
from mlpricing.models.sample import Sample
from mlpricing.scoring.forms.cart import Tree


def tree_tables(trees: Mapping[str, Tree], sample: Sample) -> dict[str, Any]:
    """`trees` are by part, with their values rebalanced."""
    rules, nodes = zip(*(_tables(part, tree, sample) for part, tree in trees.items()), strict=True)
    tables: dict[str, Any] = {"rules.csv": pd.concat(rules, ignore_index=True)}
    if len(trees) == 2:
        down, across = rules
        matrix = pd.DataFrame(np.outer(down["value"], across["value"]), columns=across["leaf"])
        matrix.insert(0, "frequency_leaf", down["leaf"])
        tables["leaf_matrix.csv"] = matrix
    outlines = (
        f"{part.title()}\n{outline(tree, sample.factors)}\n" for part, tree in trees.items()
    )
    return tables | {
        "nodes.csv": pd.concat(nodes, ignore_index=True),
        "trees.txt": "\n".join(outlines),
    }


def _tables(part: str, tree: Tree, sample: Sample) -> tuple[pd.DataFrame, pd.DataFrame]:
    conditions, leaf = leaf_rules(tree, sample.factors), tree.leaf_of(sample.codes)
    leaves = list(conditions)
    names = {node: f"{part[0].upper()}{number}" for number, node in enumerate(leaves, 1)}
    exposure, claims = (
        node_sums(tree, leaf, sample[name] * sample.unit_weight) for name in ("exposure", "claims")
    )
    rules = {
        "part": part,
        "leaf": names.values(),
        "rule": conditions.values(),
        "exposure": exposure[leaves],
        "claims": np.nan if sample.premium_only else claims[leaves],
        "value": tree.value[leaves],
    }
    last = node_conditions(tree, sample.factors)
    order = list(last)
    number, parent = np.argsort(order) + 1, np.zeros(len(order), int)
    parent[tree.left[tree.forks]] = parent[tree.right[tree.forks]] = number[tree.forks]
    nodes = {
        "part": part,
        "node": number[order],
        "parent": parent[order],
        "condition": last.values(),
        "leaf": [names.get(node, "") for node in order],
        "exposure_share": exposure[order] / exposure[0],
        "value": tree.value[order],
    }
    return pd.DataFrame(rules), pd.DataFrame(nodes)
