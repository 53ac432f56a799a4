"""Gradient boosting of frequency and of severity, from a GLM's prices or from flat ones."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlpricing.errors import InputError
from mlpricing.models.base import Evaluation, PricingEstimator
from mlpricing.models.gbm.boosting import STRIDE, Boosting, Recipe
from mlpricing.models.params import require_choice, require_number
from mlpricing.models.parts import PARTS, Part, summed_path
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial
from mlpricing.scoring.factors import Factor, Levels
from mlpricing.scoring.forms.base import Rates
from mlpricing.scoring.forms.gbm import GbmForm

# Large steps find the right amount of boosting quickly. Steps this many times smaller then fit it.
_SEARCH_RATE, _SEARCH_RATE_WITH_MANY_CELLS, _FINER = 0.1, 0.2, 3
_MANY_CELLS = 50_000
# The best trials differ mostly by noise and err differently, so their mean beats the winner.
# So many from each start join it, if they have this share of its gain over the flat price.
_KEPT_OF_A_START, _KEPT_OF_A_START_WITH_MANY_CELLS = 3, 1
_SHARE_TO_JOIN = 0.5
_DIRECTIONS = {"increasing": 1, "decreasing": -1, 1: 1, -1: -1, 0: 0}
_RECIPE = tuple(field.name for field in dataclasses.fields(Recipe))

Overrides = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


class Gbm(GbmForm, PricingEstimator):
    """LightGBM on cells, with leaf sizes and the `l2` penalty counted in claims.

    `rounds` that are not given are found by early stopping on folds. `frequency` and `severity`
    hold the parameters in which that part differs; a list of them averages a booster for each.
    `monotone` maps factors to `increasing` or `decreasing`.
    """

    def __init__(
        self,
        start: str = "glm",
        num_leaves: int = 8,
        min_leaf_claims: float = 30.0,
        l2: float = 100.0,
        feature_fraction: float = 0.7,
        bagging_fraction: float = 0.8,
        extra_trees: bool = False,
        rounds: int | None = None,
        learning_rate: float | None = None,
        frequency: Overrides = None,
        severity: Overrides = None,
        monotone: Mapping[str, Any] | None = None,
        random_state: int = 0,
    ) -> None:
        self.start = start
        self.num_leaves = num_leaves
        self.min_leaf_claims = min_leaf_claims
        self.l2 = l2
        self.feature_fraction = feature_fraction
        self.bagging_fraction = bagging_fraction
        self.extra_trees = extra_trees
        self.rounds = rounds
        self.learning_rate = learning_rate
        self.frequency = frequency
        self.severity = severity
        self.monotone = monotone
        self.random_state = random_state

    def check_params(self, factors: Sequence[Factor]) -> None:
        for part in PARTS:
            for overrides in self._overrides(part):
                if not isinstance(overrides, Mapping):
                    raise InputError(f"params.{part.name} must be a mapping, or a list of them")
                for name in overrides:
                    require_choice(part.name, name, _RECIPE)
            for recipe in self._recipes(part):
                recipe.check()
        if self.learning_rate is not None:
            require_number("learning_rate", self.learning_rate, 1e-4, 1)
        if not isinstance(self.monotone, Mapping | None):
            raise InputError("params.monotone must be a mapping, as in {age: increasing}")
        ordered = [f.name for f in factors if not isinstance(f, Levels) or f.ordered]
        for name, direction in (self.monotone or {}).items():
            if name not in ordered:
                raise InputError(f"params.monotone: {name!r} is not a numeric or banded factor")
            require_choice(f"monotone.{name}", direction, list(_DIRECTIONS))

    def search_space(self, sample: Sample) -> dict[str, Any]:
        from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

        return {
            "start": CategoricalDistribution(["flat"] if self.monotone else ["flat", "glm"]),
            "num_leaves": IntDistribution(2, 64, log=True),
            "min_leaf_claims": FloatDistribution(2, 500, log=True),
            "l2": FloatDistribution(1, 3000, log=True),
            "feature_fraction": FloatDistribution(0.4, 1),
            "bagging_fraction": FloatDistribution(0.5, 1),
            "extra_trees": CategoricalDistribution([False, True]),
        }

    def first_trials(self, sample: Sample) -> list[dict[str, Any]]:
        smooth = "flat" if self.monotone else "glm"
        return [
            dict(zip(_RECIPE, values, strict=False))
            for values in (
                (smooth, 8, 30, 100, 0.6, 0.8, False),
                ("flat", 16, 10, 100, 0.6, 0.8, True),
                (smooth, 32, 10, 1000, 0.6, 0.8, False),
                ("flat", 16, 10, 30, 0.8, 0.9, False),
            )
        ]

    def learn(self, sample: Sample) -> Rates:
        self.boosted_, rates = [], []
        for part in PARTS:
            log_prices = []
            for recipe in self._recipes(part):
                rounds = recipe.rounds
                if rounds is None:
                    searches = ((self._boosting(a, part, recipe), b) for a, b in sample.folds())
                    rounds = self._final_rounds([one.stop_early(held)[0] for one, held in searches])
                boosted, fitted = self._boosting(sample, part, recipe, _FINER).fit(int(rounds))
                self.boosted_.append(boosted)
                log_prices.append(fitted)
            rates.append(np.exp(sum(log_prices) / len(log_prices)))
        return rates[0], rates[1]

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        recipes = [recipe for part in PARTS for recipe in self._recipes(part)]
        if len(recipes) > len(PARTS) or any(recipe.rounds is not None for recipe in recipes):
            return super().evaluate(train, held)
        rates, notes = [], dict[str, Any](cells=len(train.cells.codes))
        for part, recipe in zip(PARTS, recipes, strict=True):
            path, prices = self._boosting(train, part, recipe).stop_early(held)
            flat = part.loss(held[part.total], held[part.weight], np.array(part.mean(train))).sum()
            rates.append(prices)
            notes[part.name] = np.array(path) - flat
        return Evaluation(rates[0], rates[1], notes)

    def settle(self, trials: Sequence[Trial]) -> dict[str, Any]:
        """Each part takes the trials, a few for each start, with its own least held-out loss."""
        complete = [trial for trial in trials if trial.state == "complete"]
        if not complete[0].fold_notes[0]:
            return super().settle(trials)
        chosen = {}
        for part in PARTS:
            paths = [[notes[part.name] for notes in trial.fold_notes] for trial in complete]
            gains = [-summed_path(own).min() for own in paths]
            many = _is_costly(part, complete[0].fold_notes[0]["cells"])
            most = _KEPT_OF_A_START_WITH_MANY_CELLS if many else _KEPT_OF_A_START
            kept: list[dict[str, Any]] = []
            for at in np.argsort(np.negative(gains), kind="stable"):
                params = complete[at].params | {"rounds": self._final_rounds(paths[at])}
                params |= self._overrides(part)[0]
                alike = [other for other in kept if other.get("start") == params.get("start")]
                close = gains[at] >= _SHARE_TO_JOIN * max(gains) > 0
                if not kept or (close and len(alike) < most and params not in alike):
                    kept.append(params)
            chosen[part.name] = kept
        return chosen

    def _overrides(self, part: Part) -> list[Any]:
        given = getattr(self, part.name) or {}
        return list(given) if isinstance(given, list | tuple) else [given]

    def _recipes(self, part: Part) -> list[Recipe]:
        shared = {name: getattr(self, name) for name in _RECIPE}
        # A GLM's curve need not be monotone.
        forced = {"start": "flat"} if self.monotone else {}
        return [Recipe(**{**shared, **own, **forced}) for own in self._overrides(part)]

    def _boosting(self, train: Sample, part: Part, recipe: Recipe, finer: int = 1) -> Boosting:
        many = _is_costly(part, len(train.cells.codes))
        rate = (_SEARCH_RATE_WITH_MANY_CELLS if many else _SEARCH_RATE) / finer
        settings = {"learning_rate": self.learning_rate or rate, "seed": self.random_state}
        if self.monotone:
            directions = [_DIRECTIONS[self.monotone.get(f.name, 0)] for f in train.factors]
            return Boosting(train, part, recipe, settings | {"monotone_constraints": directions})
        return Boosting(train, part, recipe, settings)

    def _final_rounds(self, paths: Sequence[Sequence[float]]) -> int:
        rounds = STRIDE * int(summed_path(paths).argmin()) if paths else 0
        return rounds if self.learning_rate else rounds * _FINER


def _is_costly(part: Part, cells: int) -> bool:
    """Frequency is boosted on every cell, and severity only on those with claims."""
    return cells > _MANY_CELLS and part.family == "poisson"
