"""The prices of a multiplicative table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .base import Form, standing_in
from .rates import Rates
from .rating_table import RatingTable


class TariffForm(Form):
    # The base frequency and the base premium.
    base_: tuple[float, float]
    terms_: list[RatingTable]
    # Whether its teacher modelled the premium alone.
    premium_only_: bool

    @property
    def premium_only(self) -> bool:
        return vars(self).get("premium_only_", False)

    @property
    def used_factors(self) -> tuple[str, ...]:
        # A tariff that was saved without this parameter charges by all.
        charged = vars(self).get("factors")
        return tuple(name for name in super().used_factors if charged is None or name in charged)

    @property
    def base_rate(self) -> float:
        """What the terms' `premium` multiplies into the pure premium."""
        return float(self.base_[1] * np.prod(self.balance_))

    def estimate(self, codes: np.ndarray) -> Rates:
        frequency, premium = (np.full(len(codes), base) for base in self.base_)
        for term in self.terms_:
            places = term.places(codes)
            frequency *= term.frequency.take(places)
            premium *= term.premium.take(places)
        return Rates(frequency, premium / frequency)

    def contributions(self, codes: np.ndarray) -> np.ndarray:
        """The table's own multipliers. An interaction's is shared equally by its two factors."""
        codes = standing_in(codes, self.stand_ins_)
        parts = np.zeros((len(codes), codes.shape[1] + 1))
        parts[:, 0] = np.log(self.base_rate)
        for term in self.terms_:
            share = np.log(term.premium).take(term.places(codes)) / len(term.groupings)
            for grouping in term.groupings:
                parts[:, grouping.column + 1] += share
        return parts

    def save_state(self, folder: Path) -> dict[str, Any]:
        terms = [term.as_json() for term in self.terms_]
        return {"base": self.base_, "terms": terms, "premium_only": self.premium_only_}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.premium_only_ = state.get("premium_only", False)
        self.base_ = (state["base"][0], state["base"][1])
        self.terms_ = [RatingTable.from_json(term) for term in state["terms"]]
