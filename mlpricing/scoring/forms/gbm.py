"""The prices of gradient boosting: LightGBM's multipliers on a starting model's prices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..factors import MISSING, Factor, Levels
from .base import Form, standing_in
from .rates import Rates
from .trees import Trees


@dataclass(frozen=True)
class Boosted:
    """A part's prices: the starting model's, times the exponential of the booster's score."""

    part: str
    start: Form
    trees: Trees

    def log_price(self, codes: np.ndarray, starting_prices: Rates) -> np.ndarray:
        """`starting_prices` are those of `start` for `codes`, which several boosters share."""
        score = self.trees.score(features(self.start.factors_, codes))
        return np.log(starting_prices.part(self.part)) + score

    def contributions(self, codes: np.ndarray) -> np.ndarray:
        """LightGBM's own contributions (SHAP values), added to those of the starting prices."""
        parts = self.start.stepwise(codes, lambda rates: rates.part(self.part))
        if not self.trees.is_empty:
            values = features(self.start.factors_, codes)
            shares = self.trees.booster.predict(values, pred_contrib=True)
            parts += np.roll(shares, 1, axis=1)
        return parts


class GbmForm(Form):
    boosted_: list[Boosted]

    @property
    def premium_only(self) -> bool:
        return self.boosted_[0].part == "premium"

    def estimate(self, codes: np.ndarray) -> Rates:
        # Starting models of one kind are one fit.
        starts = {type(boosted.start): boosted.start for boosted in self.boosted_}
        prices = {kind: start.price(codes) for kind, start in starts.items()}
        means = [
            np.exp(sum(each.log_price(codes, prices[type(each.start)]) for each in own) / len(own))
            for own in self._by_part()
        ]
        return Rates.of_parts(means)

    def contributions(self, codes: np.ndarray) -> np.ndarray:
        codes = standing_in(codes, self.stand_ins_)
        parts = np.zeros((len(codes), codes.shape[1] + 1))
        parts[:, 0] = np.log(np.prod(self.balance_))
        for own in self._by_part():
            parts += sum(boosted.contributions(codes) for boosted in own) / len(own)
        return parts

    def save_state(self, folder: Path) -> dict[str, Any]:
        for number, boosted in enumerate(self.boosted_):
            boosted.start.save(folder / f"start_{number}")
            (folder / f"booster_{number}.txt").write_bytes(boosted.trees.text.encode())
        return {"parts": [boosted.part for boosted in self.boosted_]}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.boosted_ = [
            Boosted(
                name,
                self.load(folder / f"start_{number}"),
                Trees((folder / f"booster_{number}.txt").read_text("utf-8")),
            )
            for number, name in enumerate(state["parts"])
        ]

    def _by_part(self) -> list[list[Boosted]]:
        parts = ["premium"] if self.premium_only else ["frequency", "severity"]
        return [[boosted for boosted in self.boosted_ if boosted.part == part] for part in parts]


def features(factors: Sequence[Factor], codes: np.ndarray) -> np.ndarray:
    """The codes, with the missing level of bands as NaN so that it is not the highest band."""
    for column, factor in enumerate(factors):
        if isinstance(factor, Levels) and factor.ordered and factor.labels[-1] == MISSING:
            codes = codes.copy(order="K")
            codes[codes[:, column] == len(factor.labels) - 1, column] = np.nan
    return codes
