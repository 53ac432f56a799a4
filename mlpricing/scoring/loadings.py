"""The steps from the pure premium to the price."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

LOADED_PREMIUMS = ("projected_premium", "risk_premium", "commercial_premium")

LoadingKind = Literal["frequency", "severity", "margin", "cost_sharing", "charge"]


@dataclass(frozen=True)
class Loading:
    """One multiplier on the way from the pure premium to `premium`, one of LOADED_PREMIUMS."""

    name: str
    premium: str
    multiplier: float
    # A multiplier for each benefit. `multiplier` is then only the portfolio's mean, for display.
    by_benefit: Mapping[str, float] | None = None
    # By default, what the step's premium and name imply, as in a model that saved no kinds.
    kind: LoadingKind | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", self.kind or self._implied_kind())

    def _implied_kind(self) -> LoadingKind:
        if self.premium == "projected_premium":
            return "frequency" if self.name.startswith("frequency_") else "severity"
        if self.premium == "risk_premium":
            return "margin"
        return "cost_sharing" if self.name == "cost_sharing" else "charge"

    def on(self, premiums: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """The multiplier of rows with these pure premiums by benefit."""
        if self.by_benefit is None:
            return self.multiplier
        loaded = sum(self.by_benefit[benefit] * own for benefit, own in premiums.items())
        return loaded / sum(premiums.values())
