"""Boosting one part with LightGBM, as a multiplier on a starting model's prices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np

from mlpricing.data.factors import MISSING, Factor, Levels
from mlpricing.models.parts import Part
from mlpricing.models.sample import Sample

# Rounds between looks at the held-out loss, and looks without a gain before stopping.
STRIDE = 4
_PATIENCE = 6
_MOST_ROUNDS = 1200

_BINNING = {"min_data_in_bin": 1, "feature_pre_filter": False, "verbose": -1, "num_threads": 1}


@dataclass(frozen=True)
class Target:
    """The cells that inform a part, their starting prices, and LightGBM's binned copy of them."""

    part: Part
    total: np.ndarray
    weight: np.ndarray
    start: np.ndarray
    dataset: lightgbm.Dataset

    @classmethod
    def of(
        cls, sample: Sample, part: Part, codes: np.ndarray, start: np.ndarray, like: "Target | None"
    ) -> "Target":
        used = sample[part.weight] > 0
        total, weight, start = sample[part.total][used], sample[part.weight][used], start[used]
        # Actual over expected, weighted by expected claims: a leaf's Hessian then counts claims.
        dataset = lightgbm.Dataset(
            features(sample.factors, codes[used]),
            total / weight / start,
            weight=part.claims_behind(weight, start),
            reference=like.dataset if like else None,
            categorical_feature=[
                column
                for column, factor in enumerate(sample.factors)
                if isinstance(factor, Levels) and not factor.ordered
            ],
            params=_BINNING,
        )
        return cls(part, total, weight, start, dataset.construct() if used.any() else dataset)

    def loss(self, multiplier: np.ndarray | float) -> float:
        return float(self.part.loss(self.total, self.weight, self.start * multiplier).sum())


def features(factors: Sequence[Factor], codes: np.ndarray) -> np.ndarray:
    """The codes, with the missing level of bands as NaN so that it is not the highest band."""
    for column, factor in enumerate(factors):
        if isinstance(factor, Levels) and factor.ordered and factor.labels[-1] == MISSING:
            codes = codes.copy(order="K")
            codes[codes[:, column] == len(factor.labels) - 1, column] = np.nan
    return codes


def settings(part: Part, params: Mapping[str, Any], rate: float, seed: int) -> dict[str, Any]:
    return _BINNING | {
        "objective": part.family,
        "metric": "None",
        "boost_from_average": False,
        "learning_rate": rate,
        "num_leaves": int(params["num_leaves"]),
        "min_data_in_leaf": 0,
        "min_sum_hessian_in_leaf": params["min_leaf_claims"],
        "lambda_l2": params["l2"],
        "feature_fraction": params["feature_fraction"],
        "bagging_fraction": params["bagging_fraction"],
        "bagging_freq": 1,
        "extra_trees": params["extra_trees"],
        # True Newton steps, with a bound on one step in place of LightGBM's inflated Hessian.
        "poisson_max_delta_step": 1e-6,
        "max_delta_step": 1.0,
        # LightGBM's grouping of levels counts rows, which are cells here. One at a time does not.
        "max_cat_to_onehot": 10_000,
        "force_row_wise": True,
        "deterministic": True,
        "seed": seed,
    }


def boost(target: Target, chosen: dict[str, Any], rounds: int) -> lightgbm.Booster:
    booster = lightgbm.Booster(chosen, target.dataset)
    for _ in range(rounds):
        booster.update()
    # As text and back, so that the model in memory is to the bit the one that is saved.
    return lightgbm.Booster(model_str=booster.model_to_string())


def boost_until_worse(
    train: Target, held: Target, chosen: dict[str, Any]
) -> tuple[list[float], lightgbm.Booster, int]:
    """The held-out loss from the start, every `STRIDE` rounds; the booster; its best round."""
    booster, path = lightgbm.Booster(chosen, train.dataset), [held.loss(1.0)]
    if len(held.total):
        booster.add_valid(held.dataset, "held")
        while len(path) - np.argmin(path) <= _PATIENCE and len(path) * STRIDE <= _MOST_ROUNDS:
            for _ in range(STRIDE):
                booster.update()
            found = booster.eval_valid(lambda multiplier, _: ("loss", held.loss(multiplier), False))
            path.append(float(found[0][2]))
    return path, booster, STRIDE * int(np.argmin(path))


def log_multiplier(booster: lightgbm.Booster, values: np.ndarray, rounds: int | None = None) -> Any:
    if rounds == 0 or not booster.num_trees():
        return np.zeros(len(values))
    return booster.predict(values, raw_score=True, num_iteration=rounds)
