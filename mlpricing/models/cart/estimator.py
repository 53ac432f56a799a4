"""A frequency tree times a severity tree, each grown large and pruned by cost complexity."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.models.base import (
    Evaluation,
    PricingEstimator,
    balance,
    stand_ins,
)
from mlpricing.models.cart.pruning import kept_splits, node_sums, over_leaves, pruned, shrunk
from mlpricing.models.cart.rules import leaf_rules, outline
from mlpricing.models.cart.tree import grow
from mlpricing.models.params import require_number
from mlpricing.models.parts import PARTS, Part, summed_path
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.base import standing_in
from mlpricing.scoring.forms.cart import CartForm, Tree

# From the root alone to the whole tree. Of equally good penalties, the first is chosen.
PENALTIES = np.concatenate([[1e3], np.logspace(0, -7, 57)])


class Cart(CartForm, PricingEstimator):
    """Rules that an underwriter can read.

    A penalty that is not given is chosen by cross-validation along the whole pruning path.
    `credibility` is the number of claims that a node's parent counts for in the node's value.
    """

    def __init__(
        self,
        min_leaf_claims: float = 20,
        credibility: float = 20.0,
        frequency_penalty: float | None = None,
        severity_penalty: float | None = None,
    ) -> None:
        self.min_leaf_claims = min_leaf_claims
        self.credibility = credibility
        self.frequency_penalty = frequency_penalty
        self.severity_penalty = severity_penalty

    def check_params(self, factors: Sequence[Factor]) -> None:
        for name, value in self.get_params().items():
            if value is not None or not name.endswith("penalty"):
                require_number(name, value, 0)

    def search_space(self, sample: Sample) -> dict[str, Any]:
        from optuna.distributions import CategoricalDistribution, FloatDistribution

        # Few leaf sizes, so that trials share their trees.
        sizes = [
            size for size in (10, 50, 250, 1250) if size <= max(10, sample["claims"].sum() / 8)
        ]
        return {
            "min_leaf_claims": CategoricalDistribution(sizes),
            "credibility": FloatDistribution(1, 3000, log=True),
        }

    def learn(self, sample: Sample) -> None:
        self.trees_ = []
        for part in PARTS:
            penalty = self._penalty(part)
            if penalty is None:
                penalty = PENALTIES[self._path_in_folds(sample, part).argmin()]
            self.trees_.append(pruned(self._tree(sample, part), part, penalty))

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        paths = {part.name: self._path(train, held, part) for part in PARTS}
        self.trees_ = []
        for part in PARTS:
            penalty = self._penalty(part)
            best = PENALTIES[paths[part.name].argmin()] if penalty is None else penalty
            self.trees_.append(pruned(self._tree(train, part), part, best))
        frequency, severity = self.estimate(standing_in(held.codes, stand_ins(train)))
        on_frequency, on_severity = balance(train, self.estimate(train.codes))
        return Evaluation(frequency * on_frequency, severity * on_severity, paths)

    def settle(self, trials: Sequence[Trial]) -> dict[str, Any]:
        params = super().settle(trials)
        best = next(t for t in trials if t.state == "complete" and t.params == params)
        return params | {
            f"{part.name}_penalty": float(
                PENALTIES[summed_path([notes[part.name] for notes in best.fold_notes]).argmin()]
            )
            for part in PARTS
            if self._penalty(part) is None
        }

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        rules, paths, outlines = [], [], []
        for part, fitted, multiplier in zip(PARTS, self.trees_, self.balance_, strict=True):
            tree = dataclasses.replace(fitted, value=fitted.value * multiplier)
            conditions = leaf_rules(tree, self.factors_)
            leaves, leaf = list(conditions), tree.leaf_of(sample.codes)
            rules.append(
                pd.DataFrame(
                    {
                        "part": part.name,
                        "leaf": [f"{part.name[0].upper()}{n + 1}" for n in range(len(leaves))],
                        "rule": conditions.values(),
                        "exposure": node_sums(tree, leaf, sample["exposure"])[leaves],
                        "claims": node_sums(tree, leaf, sample["claims"])[leaves],
                        "value": tree.value[leaves],
                    }
                )
            )
            outlines.append(f"{part.name.title()}\n{outline(tree, self.factors_)}\n")
            paths.append(self._pruning_curve(sample, part, len(leaves)))
        matrix = pd.DataFrame(
            np.outer(rules[0]["value"], rules[1]["value"]), columns=rules[1]["leaf"]
        )
        matrix.insert(0, "frequency_leaf", rules[0]["leaf"])
        return {
            "rules.csv": pd.concat(rules, ignore_index=True),
            "leaf_matrix.csv": matrix,
            "pruning.csv": pd.concat(paths, ignore_index=True),
            "trees.txt": "\n".join(outlines),
        }

    def _penalty(self, part: Part) -> float | None:
        return self.get_params()[f"{part.name}_penalty"]

    def _tree(self, sample: Sample, part: Part) -> Tree:
        size = self.min_leaf_claims
        tree = sample.cached(("tree", part, size), lambda: grow(sample, part, size))
        return shrunk(tree, part, self.credibility)

    def _path(self, train: Sample, held: Sample, part: Part) -> np.ndarray:
        """The held-out loss under every penalty, from one tree."""
        tree = self._tree(train, part)
        leaf = tree.leaf_of(standing_in(held.codes, stand_ins(train)))
        total, weight = (node_sums(tree, leaf, held[name]) for name in (part.total, part.weight))
        return over_leaves(
            tree, kept_splits(tree, part, PENALTIES), part.loss(total, weight, tree.value)
        )

    def _path_in_folds(self, sample: Sample, part: Part) -> np.ndarray:
        def paths() -> np.ndarray:
            found = [self._path(train, held, part) for train, held in sample.folds()]
            return summed_path(found) if found else np.zeros(len(PENALTIES))

        return sample.cached(("path", part, self.min_leaf_claims, self.credibility), paths)

    def _pruning_curve(self, sample: Sample, part: Part, chosen: int) -> pd.DataFrame:
        tree, path = self._tree(sample, part), self._path_in_folds(sample, part)
        leaves = over_leaves(tree, kept_splits(tree, part, PENALTIES), np.ones(len(tree.left), int))
        return pd.DataFrame(
            {
                "part": part.name,
                "penalty": PENALTIES,
                "leaves": leaves,
                "cv_deviance_change": 2 * (path - path[0]) / sample[part.weight].sum(),
                "chosen": leaves == chosen,
            }
        )
