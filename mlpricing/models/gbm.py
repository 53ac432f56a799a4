"""Gradient boosting of frequency and of severity, from a GLM's prices or from flat ones."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np

from mlpricing.data.factors import Factor, Levels
from mlpricing.errors import InputError
from mlpricing.models import boosting
from mlpricing.models.base import Evaluation, PricingEstimator, Rates, stand_ins, standing_in
from mlpricing.models.flat import Flat
from mlpricing.models.glm import Glm
from mlpricing.models.params import require_choice, require_number
from mlpricing.models.parts import FREQUENCY, PARTS, SEVERITY, Part, summed_path
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial

# Large steps find the right amount of boosting quickly. Small ones then fit it more smoothly.
_SEARCH_RATE, _FINAL_RATE = 0.1, 0.035
# Bagging draws cells, not rows, so with few cells it would drop whole groups of members.
_CELLS_TO_BAG = 200
_DIRECTIONS = {"increasing": 1, "decreasing": -1, 1: 1, -1: -1, 0: 0}
_OF_A_PART = (
    "start",
    "num_leaves",
    "min_leaf_claims",
    "l2",
    "feature_fraction",
    "bagging_fraction",
    "extra_trees",
    "rounds",
)


class Gbm(PricingEstimator):
    """LightGBM on cells, with leaf sizes and the `l2` penalty counted in claims.

    `rounds` that are not given are found by early stopping on folds. `severity` holds the
    parameters in which that part differs. `monotone` maps factors to `increasing` or `decreasing`.
    """

    def __init__(
        self,
        start: str = "glm",
        num_leaves: int = 8,
        min_leaf_claims: float = 30.0,
        l2: float = 100.0,
        feature_fraction: float = 0.8,
        bagging_fraction: float = 0.8,
        extra_trees: bool = False,
        rounds: int | None = None,
        learning_rate: float | None = None,
        severity: dict[str, Any] | None = None,
        monotone: dict[str, Any] | None = None,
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
        self.severity = severity
        self.monotone = monotone
        self.random_state = random_state

    def check_params(self, factors: Sequence[Factor]) -> None:
        for name in ("severity", "monotone"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise InputError(f"params.{name} must be a mapping, not {getattr(self, name)!r}")
        for name in self.severity or {}:
            require_choice("severity", name, _OF_A_PART)
        for own in map(self._params, PARTS):
            require_choice("start", own["start"], ("glm", "flat"))
            require_choice("extra_trees", own["extra_trees"], (True, False))
            require_number("num_leaves", own["num_leaves"], 2, 4096, whole=True)
            require_number("min_leaf_claims", own["min_leaf_claims"], 0.01)
            require_number("l2", own["l2"], 0)
            require_number("feature_fraction", own["feature_fraction"], 0.01, 1)
            require_number("bagging_fraction", own["bagging_fraction"], 0.1, 1)
            require_number("rounds", own["rounds"] or 0, 0, 100_000, whole=True)
        if self.learning_rate is not None:
            require_number("learning_rate", self.learning_rate, 1e-4, 1)
        ordered = [f.name for f in factors if not isinstance(f, Levels) or f.ordered]
        for name, direction in (self.monotone or {}).items():
            if name not in ordered:
                raise InputError(f"params.monotone: {name!r} is not a numeric or banded factor")
            require_choice(f"monotone.{name}", direction, list(_DIRECTIONS))

    def search_space(self, sample: Sample) -> dict[str, Any]:
        from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

        space: dict[str, Any] = {
            "num_leaves": IntDistribution(2, 64, log=True),
            "min_leaf_claims": FloatDistribution(2, 500, log=True),
            "l2": FloatDistribution(1, 3000, log=True),
            "feature_fraction": FloatDistribution(0.4, 1),
            "bagging_fraction": FloatDistribution(0.5, 1),
            "extra_trees": CategoricalDistribution([False, True]),
        }
        return (
            space if self.monotone else space | {"start": CategoricalDistribution(["glm", "flat"])}
        )

    def first_trials(self, sample: Sample) -> list[dict[str, Any]]:
        names = ("start", "num_leaves", "min_leaf_claims", "l2", "extra_trees")
        return [
            dict(zip(names, values, strict=True), feature_fraction=0.7, bagging_fraction=0.8)
            for values in (
                ("glm", 8, 30, 100, False),
                ("flat", 4, 30, 30, False),
                ("glm", 32, 10, 300, True),
                ("flat", 32, 10, 300, False),
            )
        ]

    def learn(self, sample: Sample) -> None:
        self.starts_, self.boosters_ = [], []
        for part in PARTS:
            rounds = self._params(part)["rounds"]
            if rounds is None:
                paths = [self._search(train, held, part)[0] for train, held in sample.folds()]
                rounds = self._final_rounds(paths)
            chosen = self._settings(sample, part, self.learning_rate or _FINAL_RATE)
            self.starts_.append(self._start(sample, part))
            self.boosters_.append(boosting.boost(self._target(sample, part), chosen, int(rounds)))

    def estimate(self, codes: np.ndarray) -> Rates:
        values = boosting.features(self.factors_, codes)
        frequency, severity = (
            start.price(codes)[position] * np.exp(boosting.log_multiplier(booster, values))
            for position, (start, booster) in enumerate(
                zip(self.starts_, self.boosters_, strict=True)
            )
        )
        return frequency, severity

    def contributions(self, codes: np.ndarray) -> np.ndarray:
        """LightGBM's own contributions (SHAP values), added to those of the starting prices."""
        codes = standing_in(codes, self.stand_ins_)
        parts = np.zeros((len(codes), codes.shape[1] + 1))
        parts[:, 0] = np.log(np.prod(self.balance_))
        for position, (start, booster) in enumerate(zip(self.starts_, self.boosters_, strict=True)):
            parts += start.stepwise(codes, itemgetter(position))
            if booster.num_trees():
                shares = booster.predict(boosting.features(self.factors_, codes), pred_contrib=True)
                parts += np.roll(shares, 1, axis=1)
        return parts

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        if any(self._params(part)["rounds"] is not None for part in PARTS):
            return super().evaluate(train, held)
        codes = standing_in(held.codes, stand_ins(train))
        values, rates, paths = boosting.features(train.factors, codes), [], {}
        for position, part in enumerate(PARTS):
            paths[part.name], booster, rounds = self._search(train, held, part)
            start = self._start(train, part).price(codes)[position]
            rates.append(start * np.exp(boosting.log_multiplier(booster, values, rounds)))
        return Evaluation(rates[0], rates[1], paths)

    def settle(self, trials: Sequence[Trial]) -> dict[str, Any]:
        """Each part takes the trial and the rounds with its own least held-out loss."""
        complete = [trial for trial in trials if trial.state == "complete"]
        if not complete[0].fold_notes[0]:
            return super().settle(trials)
        chosen = []
        for part in PARTS:
            paths = [[notes[part.name] for notes in trial.fold_notes] for trial in complete]
            best = int(np.argmin([summed_path(own).min() for own in paths]))
            chosen.append(complete[best].params | {"rounds": self._final_rounds(paths[best])})
        return chosen[0] | {"severity": chosen[1] | dict(self.severity or {})}

    def save_state(self, folder: Path) -> dict[str, Any]:
        for part, start, booster in zip(PARTS, self.starts_, self.boosters_, strict=True):
            start.save(folder / f"{part.name}_start")
            (folder / f"{part.name}.txt").write_bytes(booster.model_to_string().encode())
        return {}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.starts_ = [PricingEstimator.load(folder / f"{part.name}_start") for part in PARTS]
        texts = [(folder / f"{part.name}.txt").read_text("utf-8") for part in PARTS]
        self.boosters_ = [lightgbm.Booster(model_str=text) for text in texts]

    def _params(self, part: Part) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in _OF_A_PART}
        own |= (self.severity or {}) if part is SEVERITY else {}
        # A GLM's curve need not be monotone.
        return own | {"start": "flat"} if self.monotone else own

    def _settings(self, sample: Sample, part: Part, rate: float) -> dict[str, Any]:
        chosen = boosting.settings(part, self._params(part), rate, self.random_state)
        if (sample[part.weight] > 0).sum() < _CELLS_TO_BAG:
            chosen["bagging_fraction"] = 1.0
        if self.monotone:
            directions = [self.monotone.get(factor.name, 0) for factor in sample.factors]
            chosen["monotone_constraints"] = [_DIRECTIONS[each] for each in directions]
        return chosen

    def _start(self, sample: Sample, part: Part) -> PricingEstimator:
        def fit() -> PricingEstimator:
            glm = Glm()
            start = glm.set_params(**glm.first_trials(sample)[0]) if name == "glm" else Flat()
            return start.fit_sample(sample)

        name = self._params(part)["start"]
        return sample.cached(("start", name), fit)

    def _target(self, train: Sample, part: Part, held: Sample | None = None) -> boosting.Target:
        sample = train if held is None else held

        def build() -> boosting.Target:
            codes = standing_in(sample.codes, stand_ins(train))
            frequency, severity = self._start(train, part).price(codes)
            like = None if held is None else self._target(train, part)
            start = frequency if part is FREQUENCY else severity
            return boosting.Target.of(sample, part, codes, start, like)

        return sample.cached(("target", part, self._params(part)["start"]), build)

    def _search(
        self, train: Sample, held: Sample, part: Part
    ) -> tuple[list[float], lightgbm.Booster, int]:
        chosen = self._settings(train, part, self.learning_rate or _SEARCH_RATE)
        targets = self._target(train, part), self._target(train, part, held)
        return boosting.boost_until_worse(*targets, chosen)

    def _final_rounds(self, paths: Sequence[Sequence[float]]) -> int:
        rounds = boosting.STRIDE * int(summed_path(paths).argmin()) if paths else 0
        return rounds if self.learning_rate else round(rounds * _SEARCH_RATE / _FINAL_RATE)
