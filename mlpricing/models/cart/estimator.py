"""A frequency tree times a severity tree, each grown large and pruned by cost complexity."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from mlpricing.errors import InputError
from mlpricing.models.base import PricingEstimator, balance, stand_ins
from mlpricing.models.cart import pruning
from mlpricing.models.cart.pruning import PENALTIES
from mlpricing.models.cart.tables import tree_tables
from mlpricing.models.cart.tree import grow
from mlpricing.models.params import require_choice, require_number
from mlpricing.models.parts import PART_CHOICES, Part, parts_of, summed_path
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Evaluation, Traits
from mlpricing.models.trial import Trial, best_trial
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.base import standing_in
from mlpricing.scoring.forms.cart import CartForm, Tree


class Cart(CartForm, PricingEstimator):
    """Regression trees: rules that an underwriter can read.

    A frequency tree and a severity tree are each grown large, and then pruned.

    Parameters
    ----------
    min_leaf_claims : float, default 20
        The least size of a leaf, in claims at the mean frequency.
    credibility : float, default 20.0
        The number of claims that a node's parent counts for in the node's value.
    frequency_penalty, severity_penalty : float, optional
        The deviance per claim that a further leaf must save. By default it is chosen by
        cross-validation, along the whole pruning path.
    prune : {"best", "one_standard_error"}, default "best"
        Whether cross-validation takes its best tree, or the smallest one that the best does not
        beat by more than the standard error of their gap.
    max_leaves : int, optional
        The most leaves of each tree.
    parts : {"frequency_severity", "premium"}, default "frequency_severity"
        "premium" gives one tree, of the cost. So does a 1-D `y`.
    premium_penalty : float, optional
        As `frequency_penalty`, for that one tree.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from mlpricing import Cart
    >>> X = pd.DataFrame({"age": np.arange(600) % 60 + 20})
    >>> cost = np.where(X["age"] < 50, 100.0, 300.0)
    >>> cart = Cart(credibility=0, max_leaves=2).fit(X, cost)
    >>> cart.predict(pd.DataFrame({"age": [49, 50]})).round()
    array([100., 300.])
    """

    traits = Traits(report_kind="cart")

    def __init__(
        self,
        min_leaf_claims: float = 20,
        credibility: float = 20.0,
        frequency_penalty: float | None = None,
        severity_penalty: float | None = None,
        prune: str = "best",
        max_leaves: int | None = None,
        parts: str = "frequency_severity",
        premium_penalty: float | None = None,
    ) -> None:
        self.min_leaf_claims = min_leaf_claims
        self.credibility = credibility
        self.frequency_penalty = frequency_penalty
        self.severity_penalty = severity_penalty
        self.prune = prune
        self.max_leaves = max_leaves
        self.parts = parts
        self.premium_penalty = premium_penalty

    @property
    def premium_only(self) -> bool:
        return super().premium_only if hasattr(self, "trees_") else self.parts == "premium"

    def check_params(self, factors: Sequence[Factor]) -> None:
        require_number("min_leaf_claims", self.min_leaf_claims, 0)
        require_number("credibility", self.credibility, 0)
        require_choice("prune", self.prune, pruning.RULES)
        require_choice("parts", self.parts, PART_CHOICES)
        if self.parts == "premium" and (self.frequency_penalty, self.severity_penalty) != (
            None,
            None,
        ):
            raise InputError("params.parts: `premium` has one tree. Give it a premium_penalty.")
        if self.max_leaves is not None:
            require_number("max_leaves", self.max_leaves, 1, whole=True)
        for name, value in self.get_params().items():
            if value is not None and name.endswith("penalty"):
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

    def learns_uplift(self) -> bool:
        return True

    def learn(self, sample: Sample) -> None:
        self.trees_ = []
        for part in parts_of(sample, self.parts):
            penalty = self._penalty(part.name)
            if penalty is None:
                penalty = pruning.chosen_penalty(self._paths_in_folds(sample, part), self.prune)
            tree = self._pruned(sample, part, penalty)
            self.trees_.append(pruning.without_small_leaves(tree, sample))

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        self.trees_, paths = [], {}
        for part in parts_of(train, self.parts):
            paths[part.name], penalty = self._path(train, held, part), self._penalty(part.name)
            best = PENALTIES[paths[part.name].argmin()] if penalty is None else penalty
            self.trees_.append(self._pruned(train, part, best))
        rates = self.estimate(standing_in(held.codes, stand_ins(train)))
        return Evaluation(*rates.times(*balance(train, self.estimate(train.codes))), paths)

    def settle(self, trials: Sequence[Trial]) -> dict[str, Any]:
        best = best_trial(trials)
        settled = clone(self).set_params(**best.params)
        return best.params | {
            f"{part}_penalty": pruning.chosen_penalty(
                [notes[part] for notes in best.fold_notes], settled.prune
            )
            for part in best.fold_notes[0]
            if settled._penalty(part) is None
        }

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        parts = parts_of(sample, self.parts)
        multipliers = [np.prod(self.balance_)] if self.premium_only else self.balance_
        trees = {
            part.name: dataclasses.replace(tree, value=tree.value * multiplier)
            for part, tree, multiplier in zip(parts, self.trees_, multipliers, strict=True)
        }
        curves = [self._pruning_curve(sample, part, len(trees[part.name].leaves)) for part in parts]
        return tree_tables(trees, sample) | {"pruning.csv": pd.concat(curves, ignore_index=True)}

    def _penalty(self, part: str) -> float | None:
        return self.get_params()[f"{part}_penalty"]

    def _tree(self, sample: Sample, part: Part) -> tuple[Tree, float]:
        """The whole tree, and the least penalty that `max_leaves` allows it."""
        key = part, self.min_leaf_claims
        tree = sample.cached(("tree", key), lambda: grow(sample, *key))
        least = sample.cached(
            ("least penalty", key, self.max_leaves),
            lambda: pruning.least_penalty(tree, part, self.max_leaves),
        )
        return pruning.shrunk(tree, part, self.credibility), least

    def _pruned(self, sample: Sample, part: Part, penalty: float) -> Tree:
        tree, least = self._tree(sample, part)
        return pruning.pruned(tree, part, max(penalty, least))

    def _path(self, train: Sample, held: Sample, part: Part) -> np.ndarray:
        """The held-out loss under every penalty, from one tree."""
        tree, least = self._tree(train, part)
        leaf = tree.leaf_of(standing_in(held.codes, stand_ins(train)))
        total, weight = (
            pruning.node_sums(tree, leaf, own) for own in (part.totals(held), part.weights(held))
        )
        kept = pruning.kept_splits(tree, part, np.maximum(PENALTIES, least))
        return pruning.over_leaves(tree, kept, part.loss(total, weight, tree.value))

    def _paths_in_folds(self, sample: Sample, part: Part) -> list[np.ndarray]:
        key = "paths", part, self.min_leaf_claims, self.credibility, self.max_leaves
        return sample.cached(key, lambda: [self._path(*fold, part) for fold in sample.folds()])

    def _pruning_curve(self, sample: Sample, part: Part, chosen: int) -> pd.DataFrame:
        (tree, least), paths = self._tree(sample, part), self._paths_in_folds(sample, part)
        path = summed_path(paths) if paths else np.zeros(len(PENALTIES))
        leaves = pruning.leaf_counts(tree, part, np.maximum(PENALTIES, least))
        weight = part.weights(sample).sum()
        return pd.DataFrame(
            {
                "part": part.name,
                "penalty": PENALTIES,
                "leaves": leaves,
                "cv_deviance_change": 2 * (path - path[0]) / weight,
                "chosen": leaves == chosen,
                "gap_std_error": 2 * pruning.gap_errors(paths) / weight,
            }
        )
