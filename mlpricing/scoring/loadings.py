"""The steps from the pure premium to the price."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

LOADED_PREMIUMS = ("projected_premium", "risk_premium", "commercial_premium")


@dataclass(frozen=True)
class Loading:
    """One multiplier on the way from the pure premium to `premium`, one of LOADED_PREMIUMS."""

    name: str
    premium: str
    multiplier: float
    # A multiplier for each benefit. `multiplier` is then only the portfolio's mean, for display.
    by_benefit: Mapping[str, float] | None = None

    def on(self, premiums: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """The multiplier of rows with these pure premiums by benefit."""
        if self.by_benefit is None:
            return self.multiplier
        loaded = sum(self.by_benefit[benefit] * own for benefit, own in premiums.items())
        return loaded / sum(premiums.values())
