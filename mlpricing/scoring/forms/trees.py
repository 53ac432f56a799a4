"""A booster's trees, in LightGBM's text. A few rows are scored without importing LightGBM."""

import re
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

# LightGBM takes over a second to import. NumPy scores this many rows in a third of that.
_FEW_ROWS = 500
# The bits of a split's `decision_type`, from LightGBM's tree.h.
_IS_CATEGORICAL = 1
_MISSING_GOES_LEFT = 2
_KNOWS_MISSING = 8
# A categorical split lists the levels that go left as the bits of words of this size.
_WORD_BITS = 32


@dataclass(frozen=True)
class Trees:
    """The trees of one booster. Both ways of scoring them agree to the bit."""

    text: str

    def __getstate__(self) -> dict[str, Any]:
        return {"text": self.text}

    @cached_property
    def is_empty(self) -> bool:
        return "\nTree=" not in self.text

    def score(self, features: np.ndarray) -> np.ndarray:
        """Sum each row's leaves."""
        if self.is_empty:
            return np.zeros(len(features))
        if "lightgbm" in sys.modules or len(features) > _FEW_ROWS:
            return self.booster.predict(features, raw_score=True)
        return self.nodes.score(features)

    @cached_property
    def booster(self) -> Any:
        import lightgbm

        return lightgbm.Booster(model_str=self.text)

    @cached_property
    def nodes(self) -> "Nodes":
        return Nodes.of(self.text)


@dataclass(frozen=True)
class Nodes:
    """The splits of all trees in one list. A child below 0 is the leaf `~child`."""

    roots: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    kind: np.ndarray
    left: np.ndarray
    right: np.ndarray
    # For a categorical split, where its levels begin and end in `words`.
    first_word: np.ndarray
    end_word: np.ndarray
    words: np.ndarray
    leaf_values: np.ndarray

    @classmethod
    def of(cls, text: str) -> "Nodes":
        """Read the trees, which each number their splits and leaves from 0."""

        def listed(key: str, kind: type = int) -> np.ndarray:
            return np.array(" ".join(re.findall(f"\n{key}=(.*)", text)).split(), kind)

        leaves = listed("num_leaves")
        first_leaf = _starts(leaves)
        first_split = _starts(leaves - 1)
        tree = np.repeat(np.arange(len(leaves)), leaves - 1)

        def children(key: str) -> np.ndarray:
            own = listed(key)
            return np.where(own < 0, own - first_leaf[tree], own + first_split[tree])

        # A tree with categorical splits has one boundary more than it has of those.
        sets = listed("num_cat")
        boundaries = sets + (sets > 0)
        edges = listed("cat_boundaries")
        word_counts = np.zeros(len(leaves), int)
        word_counts[sets > 0] = edges[np.cumsum(boundaries)[sets > 0] - 1]
        edges += np.repeat(_starts(word_counts), boundaries)

        kind = listed("decision_type")
        threshold = listed("threshold", float)
        by_level = (kind & _IS_CATEGORICAL) > 0
        place = _starts(boundaries)[tree[by_level]] + threshold[by_level].astype(int)
        first_word, end_word = np.zeros((2, len(kind)), int)
        first_word[by_level] = edges[place]
        end_word[by_level] = edges[place + 1]
        return cls(
            roots=np.where(leaves > 1, first_split, ~first_leaf),
            feature=listed("split_feature"),
            threshold=threshold,
            kind=kind,
            left=children("left_child"),
            right=children("right_child"),
            first_word=first_word,
            end_word=end_word,
            words=listed("cat_threshold"),
            leaf_values=listed("leaf_value", float),
        )

    def score(self, features: np.ndarray) -> np.ndarray:
        """Walk all rows down all trees at once, and add the leaves in the trees' order."""
        reached = np.tile(self.roots, len(features))
        row = np.repeat(np.arange(len(features)), len(self.roots))
        walking = np.flatnonzero(reached >= 0)
        while len(walking):
            split = reached[walking]
            goes_left = self._goes_left(split, features[row[walking], self.feature[split]])
            reached[walking] = np.where(goes_left, self.left[split], self.right[split])
            walking = walking[reached[walking] >= 0]
        leaves = self.leaf_values[~reached].reshape(len(features), len(self.roots))
        return np.cumsum(leaves, axis=1)[:, -1]

    def _goes_left(self, split: np.ndarray, values: np.ndarray) -> np.ndarray:
        kind = self.kind[split]
        is_missing = np.isnan(values)
        # A split that saw no missing value takes one for 0.
        values = np.where(is_missing, 0, values)
        goes_left = np.where(
            is_missing & (kind & _KNOWS_MISSING > 0),
            kind & _MISSING_GOES_LEFT > 0,
            values <= self.threshold[split],
        )
        by_level = kind & _IS_CATEGORICAL > 0
        listed = self._lists(split[by_level], values[by_level].astype(int))
        goes_left[by_level] = listed & ~is_missing[by_level]
        return goes_left

    def _lists(self, split: np.ndarray, level: np.ndarray) -> np.ndarray:
        word = self.first_word[split] + level // _WORD_BITS
        is_within = word < self.end_word[split]
        bits = self.words[np.where(is_within, word, 0)]
        return is_within & (bits >> level % _WORD_BITS & 1 > 0)


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes
