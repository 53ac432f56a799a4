"""Gradient boosting of frequency and of severity, from a GLM's prices or from flat ones."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlpricing.errors import InputError
from mlpricing.models.base import PricingEstimator
from mlpricing.models.gbm.boosting import STRIDE, Boosting, Recipe
from mlpricing.models.params import require_choice
from mlpricing.models.parts import (
    FREQUENCY,
    PART_CHOICES,
    PREMIUM,
    SEVERITY,
    Part,
    parts_of,
    summed_path,
)
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Evaluation, Traits
from mlpricing.models.trial import Trial
from mlpricing.scoring.factors import Factor, Levels
from mlpricing.scoring.forms.gbm import GbmForm
from mlpricing.scoring.forms.rates import Rates

_DIRECTIONS = {"increasing": 1, "decreasing": -1, 1: 1, -1: -1, 0: 0}
_RECIPE = tuple(field.name for field in dataclasses.fields(Recipe))

Overrides = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None
# Large steps find the right amount of boosting quickly. Their noise cancels in a mean of boosters,
# so only a lone one is fitted again in steps that are this many times smaller.
_SEARCH_RATE, _SEARCH_RATE_WITH_MANY_CELLS, FINER = 0.1, 0.2, 3
_MANY_CELLS = 50_000
# The best trials differ mostly by noise and err differently, so their mean beats the winner.
# So many from each start join it, if they have this share of its gain over the flat price.
_KEPT_OF_A_START, _KEPT_OF_A_START_WITH_MANY_CELLS = 3, 1
_SHARE_TO_JOIN = 0.5


class Gbm(GbmForm, PricingEstimator):
    """Gradient boosting by LightGBM: many small trees, each mending what the others left.

    The trees multiply a starting model's prices. Leaf sizes and penalties count claims.

    Parameters
    ----------
    start : {"glm", "flat"}, default "glm"
        The prices that boosting starts from.
    num_leaves : int, default 8
        The most leaves of a tree.
    min_leaf_claims : float, default 30.0
        The least expected claims in a leaf.
    l2 : float, default 100.0
        Shrinks a leaf's value, as if by this many claims.
    feature_fraction : float, default 0.7
        The share of the factors that a tree sees. It sees at least three.
    bagging_fraction : float, default 0.8
        The share of the cells that a tree sees, where there are at least 200.
    extra_trees : bool, default False
        Whether thresholds are random, which gives smoother curves.
    rounds : int, optional
        The number of trees. By default it is found by early stopping on folds.
    learning_rate : float, optional
        By default large steps find the rounds, and smaller ones fit them.
    frequency, severity : dict or list of dict, optional
        Those of the parameters above in which that part differs. A list averages a booster for
        each.
    monotone : dict, optional
        Maps numeric or banded factors to "increasing" or "decreasing". The start is then flat.
    random_state : int, default 0
        The seed of LightGBM's draws.
    parts : {"frequency_severity", "premium"}, default "frequency_severity"
        "premium" boosts one Tweedie model (power 1.5) of the cost. So does a 1-D `y`.
    premium : dict or list of dict, optional
        As `frequency`, for a model of the premium alone.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from mlpricing import Gbm
    >>> X = pd.DataFrame({"age": np.arange(2000) % 60 + 20})
    >>> cost = np.where(X["age"] < 50, 100.0, 300.0)
    >>> gbm = Gbm(start="flat", rounds=60, learning_rate=0.3).fit(X, cost)
    >>> gbm.predict(pd.DataFrame({"age": [30, 60]})).round()
    array([100., 300.])
    """

    traits = Traits(suits_threads=True)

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
        parts: str = "frequency_severity",
        premium: Overrides = None,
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
        self.parts = parts
        self.premium = premium

    @property
    def premium_only(self) -> bool:
        return super().premium_only if hasattr(self, "boosted_") else self.parts == "premium"

    def check_params(self, factors: Sequence[Factor]) -> None:
        require_choice("parts", self.parts, PART_CHOICES)
        if self.parts == "premium" and (self.frequency or self.severity):
            raise InputError(
                "params.parts: `premium` has no frequency or severity. Put their parameters "
                "under params.premium."
            )
        for part in (FREQUENCY, SEVERITY, PREMIUM):
            for overrides in self._overrides(part):
                if not isinstance(overrides, Mapping):
                    raise InputError(f"params.{part.name} must be a mapping, or a list of them")
                for name in overrides:
                    require_choice(part.name, name, _RECIPE)
            for recipe in self._recipes(part):
                recipe.check()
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

    def learns_uplift(self) -> bool:
        return True

    def learn(self, sample: Sample) -> Rates:
        # A 1-D y also makes a fit of the premium alone, so `check_params` cannot tell.
        if self.premium and self.parts != "premium" and not sample.premium_only:
            raise InputError("params.premium needs `parts: premium`")
        self.boosted_, rates = [], []
        for part in parts_of(sample, self.parts):
            log_prices = []
            for place, recipe in enumerate(self._recipes(part)):
                rounds, finer = recipe.rounds, 1 if recipe.learning_rate else FINER
                if rounds is None:
                    searches = ((self._boosting(a, part, recipe), b) for a, b in sample.folds())
                    rounds = finer * best_rounds(
                        [one.stop_early(held)[0] for one, held in searches]
                    )
                boosting = self._boosting(sample, part, recipe, finer, place)
                boosted, fitted = boosting.fit(int(rounds))
                self.boosted_.append(boosted)
                log_prices.append(fitted)
            rates.append(np.exp(sum(log_prices) / len(log_prices)))
        return Rates.of_parts(rates)

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        parts = parts_of(train, self.parts)
        recipes = [recipe for part in parts for recipe in self._recipes(part)]
        if len(recipes) > len(parts) or any(recipe.rounds is not None for recipe in recipes):
            return super().evaluate(train, held)
        rates, notes = [], dict[str, Any](cells=len(train.cells.codes))
        for part, recipe in zip(parts, recipes, strict=True):
            path, prices = self._boosting(train, part, recipe).stop_early(held)
            flat = part.loss(
                part.totals(held), part.weights(held), np.array(part.mean(train))
            ).sum()
            rates.append(prices)
            notes[part.name] = np.array(path) - flat
        # Later trials need only the binned cells, which take far less memory.
        train.forget("codes", "distinct")
        return Evaluation(*Rates.of_parts(rates), notes)

    def settle(self, trials: Sequence[Trial]) -> dict[str, Any]:
        """Each part takes the trials, a few for each start, with its own least held-out loss."""
        complete = [trial for trial in trials if trial.state == "complete"]
        if not complete[0].fold_notes[0]:
            return super().settle(trials)
        return {
            part.name: best_recipes(part, complete, self._overrides(part)[0], self.learning_rate)
            for part in (FREQUENCY, SEVERITY, PREMIUM)
            if part.name in complete[0].fold_notes[0]
        }

    def used_params(self) -> dict[str, Any]:
        """A parameter of the boosters stands at the top only where they all have one value."""
        params = self.get_params()
        parts = [PREMIUM] if self.premium_only else [FREQUENCY, SEVERITY]
        recipes = [recipe for part in parts for recipe in self._recipes(part)]
        for name in _RECIPE:
            first, *others = (getattr(recipe, name) for recipe in recipes)
            params[name] = first
            if any(other != first for other in others):
                del params[name]
        return params

    def _overrides(self, part: Part) -> list[Any]:
        given = getattr(self, part.name) or {}
        return list(given) if isinstance(given, list | tuple) else [given]

    def _recipes(self, part: Part) -> list[Recipe]:
        shared = {name: getattr(self, name) for name in _RECIPE}
        # A GLM's curve need not be monotone.
        forced = {"start": "flat"} if self.monotone else {}
        return [Recipe(**{**shared, **own, **forced}) for own in self._overrides(part)]

    def _boosting(
        self, train: Sample, part: Part, recipe: Recipe, finer: int = 1, place: int = 0
    ) -> Boosting:
        """`place` is the booster's among those that are averaged, which all draw differently."""
        rate = recipe.learning_rate or search_rate(part, len(train.cells.codes)) / finer
        settings = {"learning_rate": rate, "seed": self.random_state + place}
        if self.monotone:
            directions = [_DIRECTIONS[self.monotone.get(f.name, 0)] for f in train.factors]
            return Boosting(train, part, recipe, settings | {"monotone_constraints": directions})
        return Boosting(train, part, recipe, settings)


def best_recipes(
    part: Part, trials: Sequence[Trial], own: Mapping[str, Any], rate: float | None
) -> list[dict[str, Any]]:
    """The parameters of each booster to average. `own` and `rate` are what the user gave."""
    paths = [[notes[part.name] for notes in trial.fold_notes] for trial in trials]
    gains, cells = [-summed_path(own).min() for own in paths], trials[0].fold_notes[0]["cells"]
    most = _KEPT_OF_A_START_WITH_MANY_CELLS if _is_costly(part, cells) else _KEPT_OF_A_START
    kept: list[dict[str, Any]] = []
    for at in np.argsort(np.negative(gains), kind="stable"):
        params = trials[at].params | dict(own) | {"rounds": best_rounds(paths[at])}
        alike = [other for other in kept if other.get("start") == params.get("start")]
        close = gains[at] >= _SHARE_TO_JOIN * max(gains) > 0
        if not kept or (close and len(alike) < most and params not in alike):
            kept.append(params)
    if kept[0].get("learning_rate", rate):
        return kept
    if len(kept) == 1:
        return [kept[0] | {"rounds": kept[0]["rounds"] * FINER}]
    return [params | {"learning_rate": search_rate(part, cells)} for params in kept]


def search_rate(part: Part, cells: int) -> float:
    return _SEARCH_RATE_WITH_MANY_CELLS if _is_costly(part, cells) else _SEARCH_RATE


def best_rounds(paths: Sequence[Sequence[float]]) -> int:
    return STRIDE * int(summed_path(paths).argmin()) if paths else 0


def _is_costly(part: Part, cells: int) -> bool:
    """Severity is boosted only on the cells with claims, and the other parts on all."""
    return cells > _MANY_CELLS and part != SEVERITY
