"""What fitted trees tell of themselves: their rules, their nodes and the matrix of leaves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.models.cart.pruning import node_sums
from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import Factor, Levels
from mlpricing.scoring.forms.cart import Tree

_UNBOUNDED = float(np.finfo(float).max)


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


@dataclass(frozen=True)
class _Span:
    """The values of one column that reach a node."""

    low: float = -_UNBOUNDED
    high: float = _UNBOUNDED
    missing: bool = True


def leaf_rules(tree: Tree, factors: Sequence[Factor]) -> dict[int, str]:
    """For each leaf, from left to right, all its conditions."""
    return {
        node: " and ".join(_condition(tree, factors, at, span) for at, span in spans.items())
        or "all"
        for node, _, _, spans in _walk(tree)
        if tree.left[node] < 0
    }


def outline(tree: Tree, factors: Sequence[Factor]) -> str:
    """The tree as indented lines, each with its node's last condition and its value."""
    lines = []
    for node, depth, column, spans in _walk(tree):
        condition = _condition(tree, factors, column, spans[column]) if depth else "all"
        arrow = "=>" if tree.left[node] < 0 else ":"
        lines.append(f"{'|  ' * depth}{condition} {arrow} {tree.value[node]:.5g}")
    return "\n".join(lines)


def node_conditions(tree: Tree, factors: Sequence[Factor]) -> dict[int, str]:
    """For each node, from the root down and from left to right, its side of its parent's split."""
    conditions, lefts = {}, set(tree.left)
    for node, depth, column, spans in _walk(tree):
        span = spans.get(column, _Span())
        if not isinstance(factors[column], Levels) and span.low < span.high:
            span = (
                replace(span, low=-_UNBOUNDED) if node in lefts else replace(span, high=_UNBOUNDED)
            )
        conditions[node] = _condition(tree, factors, column, span) if depth else "all"
    return conditions


def _walk(tree: Tree) -> Iterator[tuple[int, int, int, dict[int, _Span]]]:
    """Each node with its depth, the column that its parent split, and the spans that reach it."""
    waiting: list[tuple[int, int, int, dict[int, _Span]]] = [(0, 0, -1, {})]
    while waiting:
        node, depth, _, spans = step = waiting.pop()
        yield step
        if tree.left[node] >= 0:
            column, cut = int(tree.column[node]), float(tree.threshold[node])
            span, missing_left = spans.get(column, _Span()), bool(tree.missing_left[node])
            right = _Span(max(span.low, cut), span.high, span.missing and not missing_left)
            left = _Span(span.low, min(span.high, cut), span.missing and missing_left)
            waiting.append((int(tree.right[node]), depth + 1, column, spans | {column: right}))
            waiting.append((int(tree.left[node]), depth + 1, column, spans | {column: left}))


def _condition(tree: Tree, factors: Sequence[Factor], column: int, span: _Span) -> str:
    factor = factors[column]
    if isinstance(factor, Levels):
        ranks = tree.ranks.get(column, np.arange(len(factor.labels)))
        levels = [
            at
            for at, rank in zip(factor.labels, ranks, strict=True)
            if span.low <= rank < span.high
        ]
        return (
            f"{factor.name} = {levels[0]}"
            if len(levels) == 1
            else f"{factor.name} in {{{', '.join(levels)}}}"
        )
    if span.low >= span.high:
        return f"{factor.name} is missing"
    low, high = (np.format_float_positional(end, trim="-") for end in (span.low, span.high))
    if span.high < _UNBOUNDED:
        text = f"{low} <= " * (span.low > -_UNBOUNDED) + f"{factor.name} < {high}"
    else:
        text = f"{factor.name} >= {low}" if span.low > -_UNBOUNDED else f"{factor.name} is given"
    return f"({text} or missing)" if span.missing and factor.has_missing else text
