"""A tree in the user's own names of factors and levels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlpricing.scoring.factors import Factor, Levels
from mlpricing.scoring.forms.cart import Tree

_UNBOUNDED = float(np.finfo(float).max)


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
