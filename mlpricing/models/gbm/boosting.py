"""Boosting one part with LightGBM, as a multiplier on a starting model's prices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np

from mlpricing.models.base import PricingEstimator, stand_ins
from mlpricing.models.flat import Flat
from mlpricing.models.glm.estimator import smooth_glm
from mlpricing.models.params import require_choice, require_number
from mlpricing.models.parts import PART_CHOICES, Part
from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import Levels
from mlpricing.scoring.forms.base import standing_in
from mlpricing.scoring.forms.gbm import Boosted, features
from mlpricing.scoring.forms.rates import Rates
from mlpricing.scoring.forms.trees import Trees

# Rounds between looks at the held-out loss, and looks without a gain before stopping.
STRIDE = 4
_PATIENCE = 5
_MOST_ROUNDS = 1000
# Bagging draws cells, not rows, so with few cells it would drop whole groups of members.
_CELLS_TO_BAG = 200
# A tree that saw fewer factors could hardly find an interaction.
_FACTORS_IN_A_TREE = 3

_BINNING = {"min_data_in_bin": 1, "feature_pre_filter": False, "verbose": -1, "num_threads": 1}
# So many cells without a claim are kept for each one with claims, and at least so many in all.
_PER_CLAIMING_CELL = 2
_LEAST_THINNED = 20_000


@dataclass(frozen=True)
class Recipe:
    """The parameters of one booster."""

    start: str
    num_leaves: int
    min_leaf_claims: float
    l2: float
    feature_fraction: float
    bagging_fraction: float
    extra_trees: bool
    rounds: int | None
    learning_rate: float | None

    def check(self) -> None:
        require_choice("start", self.start, ("glm", "flat"))
        require_choice("extra_trees", self.extra_trees, (True, False))
        require_number("num_leaves", self.num_leaves, 2, 4096, whole=True)
        require_number("min_leaf_claims", self.min_leaf_claims, 0.01)
        require_number("l2", self.l2, 0)
        require_number("feature_fraction", self.feature_fraction, 0.01, 1)
        require_number("bagging_fraction", self.bagging_fraction, 0.1, 1)
        require_number("rounds", self.rounds or 0, 0, 100_000, whole=True)
        if self.learning_rate is not None:
            require_number("learning_rate", self.learning_rate, 1e-4, 1)


@dataclass(frozen=True)
class Boosting:
    """A recipe on a training sample, whose cache keeps the starting prices and binned data."""

    train: Sample
    part: Part
    recipe: Recipe
    # LightGBM's own settings, laid over the recipe's.
    settings: dict[str, Any]

    def fit(self, rounds: int) -> tuple[Boosted, np.ndarray]:
        """The model, and its log prices of the training cells."""
        booster, used = self._booster(self._dataset(self.train)), self._used(self.train)
        for _ in range(rounds):
            booster.update()
        # As text and back, so that the model in memory is to the bit the one that is saved.
        kept = Trees(booster.model_to_string())
        prices = self._starting_prices(self.train).copy()
        if rounds:
            prices[used] *= _multipliers(booster.eval_train)
            if not used.all():
                prices[~used] *= np.exp(kept.score(self._features(self.train)[~used]))
        return Boosted(self.part.name, self._start, kept), np.log(prices)

    def stop_early(self, held: Sample) -> tuple[list[float], np.ndarray]:
        """The held-out loss every `STRIDE` rounds from 0, and the held-out prices at its lowest."""
        used, prices = self._used(held), self._starting_prices(held).copy()
        total, weight, start = (
            self.part.totals(held)[used],
            self.part.weights(held)[used],
            prices[used],
        )
        path = [float(self.part.loss(total, weight, start).sum())]
        if not used.any():
            return path, prices
        train = self._dataset(self.train, thin=True)
        booster = self._booster(train).add_valid(self._dataset(held, train), "held")
        while len(path) - np.argmin(path) <= _PATIENCE and len(path) * STRIDE <= _MOST_ROUNDS:
            for _ in range(STRIDE):
                booster.update()
            boosted = start * _multipliers(booster.eval_valid)
            path.append(float(self.part.loss(total, weight, boosted).sum()))
            if path[-1] < min(path[:-1]):
                prices[used] = boosted
        if (rounds := STRIDE * int(np.argmin(path))) and not used.all():
            values = self._features(held)[~used]
            prices[~used] *= booster.predict(values, num_iteration=rounds, num_threads=1)
        return path, prices

    def _booster(self, dataset: lightgbm.Dataset) -> lightgbm.Booster:
        recipe, few = self.recipe, dataset.num_data() < _CELLS_TO_BAG
        least_share = min(1.0, _FACTORS_IN_A_TREE / len(self.train.factors))
        settings = _BINNING | {
            "objective": self.part.family,
            "tweedie_variance_power": 1.5,
            "metric": "None",
            "boost_from_average": False,
            "num_leaves": int(recipe.num_leaves),
            "min_data_in_leaf": 0,
            "min_sum_hessian_in_leaf": recipe.min_leaf_claims,
            "lambda_l2": recipe.l2,
            "feature_fraction": max(recipe.feature_fraction, least_share),
            "bagging_fraction": 1.0 if few else recipe.bagging_fraction,
            "bagging_freq": 1,
            "extra_trees": recipe.extra_trees,
            # True Newton steps, with a bound on one step in place of LightGBM's inflated Hessian.
            "poisson_max_delta_step": 1e-6,
            "max_delta_step": 1.0,
            # LightGBM's grouping of levels counts rows, which are cells here. One-hot does not.
            "max_cat_to_onehot": 10_000,
            "force_row_wise": True,
            "deterministic": True,
        }
        return lightgbm.Booster(settings | self.settings, dataset)

    @property
    def _start(self) -> PricingEstimator:
        def fit() -> PricingEstimator:
            if self.recipe.start == "flat":
                return Flat().fit_sample(self.train)
            return smooth_glm(self.train, self._start_key[1])

        return self.train.cached(("start", self._start_key), fit)

    @property
    def _start_key(self) -> tuple[str, str]:
        return self.recipe.start, "premium" if self.part.name == "premium" else PART_CHOICES[0]

    def _starting_rates(self, sample: Sample) -> Rates:
        if sample is self.train:
            return self._start.fitted_
        key = "starting prices", self._start_key
        return sample.cached(key, lambda: self._start.price(sample.codes))

    def _starting_prices(self, sample: Sample) -> np.ndarray:
        return self._starting_rates(sample).part(self.part.name)

    def _used(self, sample: Sample) -> np.ndarray:
        return sample[self.part.weight] > 0

    def _features(self, sample: Sample) -> np.ndarray:
        absent = self.train.cached("stand-ins", lambda: stand_ins(self.train))
        return features(sample.factors, standing_in(sample.codes, absent))

    def _dataset(
        self, sample: Sample, train: lightgbm.Dataset | None = None, thin: bool = False
    ) -> lightgbm.Dataset:
        """The cells in LightGBM's bins: for held-out ones, those of `train`."""

        def build() -> lightgbm.Dataset:
            used = np.flatnonzero(self._used(sample))
            total, weight = self.part.totals(sample)[used], self.part.weights(sample)[used]
            start = self._starting_prices(sample)[used]
            expected = self.part.claims_behind(weight, start)
            if thin:
                expected = expected * thinned(total, expected)
            kept = expected > 0
            # Actual over expected, weighted by expected claims: a leaf's Hessian counts claims.
            return lightgbm.Dataset(
                self._features(sample)[used[kept]],
                (total / weight / start)[kept],
                weight=expected[kept],
                reference=train,
                categorical_feature=[
                    column
                    for column, factor in enumerate(sample.factors)
                    if isinstance(factor, Levels) and not factor.ordered
                ],
                params=_BINNING,
            ).construct()

        return sample.cached(("dataset", self.part, self.recipe.start, thin), build)


def _multipliers(evaluate: Callable[[Any], Any]) -> np.ndarray:
    """LightGBM already holds its scores of a dataset's cells, but shows them only to a metric."""
    seen = []

    def look(multipliers: np.ndarray, _: Any) -> tuple[str, float, bool]:
        seen.append(multipliers)
        return "none", 0.0, False

    evaluate(look)
    return seen[0]


def thinned(total: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Thin the cells where claims are rare. Each stands for 1 cell with a `total`, else 0 or more.

    Cells are drawn at equal steps of their `expected` claims. They come sorted by their factors,
    so any group keeps its expected claims more closely than in a random draw.
    """
    stands_for, empty = np.ones(len(total)), total == 0
    wanted = max(_PER_CLAIMING_CELL * int((~empty).sum()), _LEAST_THINNED)
    if empty.sum() > 1.5 * wanted:
        chance = np.minimum(expected[empty] * wanted / expected[empty].sum(), 1)
        drawn = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0)
        stands_for[empty] = drawn / chance
    return stands_for
