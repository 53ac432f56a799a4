"""The prices of regression trees."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .base import Form
from .rates import Rates

LEAF = -1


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
        return np.flatnonzero(self.left == LEAF)

    @property
    def forks(self) -> np.ndarray:
        return np.flatnonzero(self.left != LEAF)

    def leaf_of(self, codes: np.ndarray) -> np.ndarray:
        values = ranked(codes, self.ranks)
        node, rows = np.zeros(len(codes), np.intp), np.arange(len(codes))
        while len(rows := rows[self.left[node[rows]] != LEAF]):
            at = node[rows]
            value = values[rows, self.column[at]]
            goes_left = np.where(np.isnan(value), self.missing_left[at], value < self.threshold[at])
            node[rows] = np.where(goes_left, self.left[at], self.right[at])
        return node

    def as_json(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Tree":
        arrays = {name: np.array(array) for name, array in saved.items() if name != "ranks"}
        return cls(**arrays, ranks={int(at): np.array(of) for at, of in saved["ranks"].items()})


class CartForm(Form):
    # Of frequency and severity, or of the premium alone.
    trees_: list[Tree]

    @property
    def premium_only(self) -> bool:
        return len(self.trees_) == 1

    def estimate(self, codes: np.ndarray) -> Rates:
        return Rates.of_parts([tree.value[tree.leaf_of(codes)] for tree in self.trees_])

    def save_state(self, folder: Path) -> dict[str, Any]:
        return {"trees": [tree.as_json() for tree in self.trees_]}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.trees_ = [Tree.from_json(tree) for tree in state["trees"]]


def ranked(codes: np.ndarray, ranks: Mapping[int, np.ndarray]) -> np.ndarray:
    values = codes.copy(order="K")
    for column, rank in ranks.items():
        values[:, column] = rank[codes[:, column].astype(np.intp)]
    return values
