"""Regression trees as pictures: the tree itself, and the curve along which it was pruned."""

import dataclasses
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.report.charts import GREY, INK, chart, colour, new_figure
from mlpricing.report.model_details import View
from mlpricing.report.page import MONEY, Block, Chart, Details, Preformatted, Table

_MOST_LEAVES = 16
_MOST_DEPTH = 6
_WIDTH = 10.5
# The characters of the chart's small type that fit its width.
_CHARACTERS = 165
# The same for a phone, less the room for a value.
_NARROW_WIDTH = 4.4
_NARROW_CHARACTERS = 40


def _tree_blocks(_: Any, tables: Mapping[str, Any], name: str, drawn: bool) -> list[Block]:
    blocks: list[Block] = []
    if drawn:
        by_part = tables["nodes.csv"].groupby("part", sort=False)
        blocks += [_tree(str(part), nodes.set_index("node"), name) for part, nodes in by_part]
        blocks.append(_pruning(tables["pruning.csv"], name))
    blocks += [
        Details("Rules", [Table(tables["rules.csv"], most_rows=1100)]),
        Details("The whole trees, as text", [Preformatted(tables["trees.txt"])]),
    ]
    if "leaf_matrix.csv" in tables:
        leaves = tables["leaf_matrix.csv"].iloc[:, : _MOST_LEAVES + 1]
        caption = (
            f"Pure premium: frequency leaves down, severity leaves (up to {_MOST_LEAVES}) across."
        )
        money = dict.fromkeys(map(str, leaves.select_dtypes("number")), MONEY)
        blocks.append(Details("Matrix of leaves", [Table(leaves, caption, money, heat=True)]))
    return blocks


TREE_VIEW = View(_tree_blocks, {"rules.csv", "pruning.csv", "nodes.csv"}, {"leaf_matrix.csv"})


def opened_forks(nodes: pd.DataFrame) -> dict[int, list[int]]:
    """The children of the forks that fit the page: those with the most exposure behind them."""
    children = {at: list(own) for at, own in nodes.groupby("parent").groups.items()}
    depth, opened = {1: 0}, dict[int, list[int]]()
    while len(opened) + 1 < _MOST_LEAVES:
        closed = [n for n in depth if n in children and n not in opened and depth[n] < _MOST_DEPTH]
        if not closed:
            break
        fork = max(closed, key=nodes["exposure_share"].__getitem__)
        opened[fork] = children[fork]
        depth |= dict.fromkeys(children[fork], depth[fork] + 1)
    return opened


def _tree(part: str, nodes: pd.DataFrame, name: str) -> Chart:
    """The root at the left, and a line for each leaf at the right, with a bar for its value."""
    opened, place, ends = opened_forks(nodes), dict[int, tuple[int, float]](), list[int]()

    def lay_out(node: int, depth: int) -> float:
        if node in opened:
            line = float(np.mean([lay_out(child, depth + 1) for child in opened[node]]))
        else:
            line = len(ends)
            ends.append(node)
        place[node] = depth, line
        return line

    lay_out(1, 0)
    deepest = max(1, *(depth for depth, _ in place.values()))
    step, top = 0.7 / deepest, nodes.loc[ends, "value"].max()
    decimals = max(3 - int(np.floor(np.log10(top))), 0)
    figure, [axes] = new_figure(width=_WIDTH, height=0.75 + 0.46 * len(ends))
    for node, (depth, line) in place.items():
        start, end = max(depth - 1, 0) * step, depth * step if node in opened else 0.7
        axes.plot([start, end], [line, line], color=GREY, lw=1.2)
        if node in opened:
            axes.plot([end, end], [place[child][1] for child in opened[node]], color=GREY, lw=1.2)
        if depth or not opened:
            width = max(int((end - start) * _CHARACTERS) - 1, 8)
            lines = textwrap.wrap(
                str(nodes["condition"][node]), width, max_lines=3, placeholder=" …"
            )
            axes.text(start + 0.004, line - 0.05, "\n".join(lines), fontsize=8, va="bottom")
    for line, (_, leaf) in enumerate(nodes.loc[ends].iterrows()):
        shade = colour(0) if leaf["leaf"] else GREY
        axes.barh(line, 0.1 * leaf["value"] / top, 0.5, left=0.75, color=shade)
        axes.text(0.705, line, leaf["leaf"] or "…", va="center", color=INK)
        axes.text(0.91, line, f"{leaf['value']:,.{decimals}f}", va="center", ha="right")
        axes.text(1.0, line, f"{leaf['exposure_share']:.1%}", va="center", ha="right")
    for x, heading, side in (
        (0.705, "leaf", "left"),
        (0.91, part, "right"),
        (1, "exposure", "right"),
    ):
        axes.text(x, -0.8, heading, ha=side, va="center", fontweight="bold", fontsize=9)
    axes.set(xlim=(-0.005, 1.0), ylim=(len(ends) - 0.5, -1.1))
    axes.set_axis_off()
    leaves = int((nodes["leaf"] != "").sum())
    caption = f"The {part} tree, with {leaves} {'leaves' if leaves > 1 else 'leaf'}. "
    caption += "From the left, follow the conditions that a member meets."
    if leaves > len(ends):
        caption += " A grey bar is the mean of a branch that splits further: see the rules."
    drawn = chart(f"tree_{part}_{name}", figure, caption)
    narrow = chart(drawn.name, _outline(part, nodes, opened, decimals))
    return dataclasses.replace(drawn, narrow=narrow.png)


def _outline(part: str, nodes: pd.DataFrame, opened: dict[int, list[int]], decimals: int) -> Any:
    """Draw the same tree for a phone, as indented conditions with each leaf's value."""
    lines: list[tuple[int, str, str]] = []

    def add(node: int, depth: int) -> None:
        if depth >= 0 or not opened:
            width = _NARROW_CHARACTERS - 2 * depth
            *first, last = textwrap.wrap(str(nodes["condition"][node]), width, max_lines=3) or [""]
            value = "" if node in opened else f"{nodes['value'][node]:,.{decimals}f}"
            lines.extend([*((depth, text, "") for text in first), (depth, last, value)])
        for child in opened.get(node, ()):
            add(child, depth + 1)

    add(1, -1)
    figure, [axes] = new_figure(width=_NARROW_WIDTH, height=0.6 + 0.22 * len(lines))
    axes.text(1, -1, part, ha="right", va="center", fontweight="bold")
    for line, (depth, text, value) in enumerate(lines):
        axes.text(0.04 * max(depth, 0), line, text, va="center")
        axes.text(1, line, value, ha="right", va="center", color=colour(0), fontweight="bold")
    axes.set(xlim=(0, 1), ylim=(len(lines) - 0.5, -1.5))
    axes.set_axis_off()
    return figure


def _pruning(curve: pd.DataFrame, name: str) -> Chart:
    figure, panels = new_figure(curve["part"].nunique(), width=_WIDTH, height=2.6)
    for (part, own), axes in zip(curve.groupby("part"), panels, strict=True):
        change, error = own["cv_deviance_change"], own["gap_std_error"]
        axes.fill_between(
            own["leaves"], change - error, change + error, color=GREY, alpha=0.5, lw=0
        )
        axes.plot(own["leaves"], change, ".-", color=colour(0))
        for leaves in own[own["chosen"]]["leaves"][:1]:
            axes.axvline(leaves, color=colour(1), lw=1)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=f"Pruning the {part} tree", xlabel="leaves", ylabel="change in deviance")
    caption = (
        "Cross-validated deviance against that of no split, so lower is better. The band is one "
        "standard error of the gap to the best tree, and the line marks the tree kept."
    )
    return chart(f"pruning_{name}", figure, caption)
