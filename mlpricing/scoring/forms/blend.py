"""The prices of a weighted geometric mean of other models."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .base import Form
from .rates import Rates


class BlendForm(Form):
    labels_: list[str]
    members_: Sequence[Form]
    # A row of weights for frequency and one for premium, with a column for each member.
    # A member that models the premium alone has no weight in the first.
    weights_: np.ndarray

    @property
    def premium_only(self) -> bool:
        return hasattr(self, "weights_") and not self.weights_[0].any()

    @property
    def used_factors(self) -> tuple[str, ...]:
        used = {name for member in self.members_ for name in member.used_factors}
        return tuple(factor.name for factor in self.factors_ if factor.name in used)

    def estimate(self, codes: np.ndarray) -> Rates:
        return self._mixed([member.price(codes) for member in self.members_])

    def _mixed(self, rates: Sequence[Rates]) -> Rates:
        frequency, premium = np.zeros((2, len(rates[0][0])))
        for own, weights in zip(np.log(rates), self.weights_.T, strict=True):
            frequency += weights[0] * own[0]
            premium += weights[1] * (own[0] + own[1])
        return Rates(np.exp(frequency), np.exp(premium - frequency))

    def contributions(self, codes: np.ndarray) -> np.ndarray:
        parts = np.zeros((len(codes), codes.shape[1] + 1))
        parts[:, 0] = np.log(np.prod(self.balance_))
        for member, weight in zip(self.members_, self.weights_[1], strict=True):
            parts += weight * member.contributions(codes) if weight else 0.0
        return parts

    def save_state(self, folder: Path) -> dict[str, Any]:
        for position, member in enumerate(self.members_):
            member.save(folder / f"member_{position}")
        return {"labels": self.labels_, "weights": self.weights_}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.labels_, self.weights_ = state["labels"], np.array(state["weights"])
        self.members_ = [self.load(folder / f"member_{at}") for at in range(len(self.labels_))]
