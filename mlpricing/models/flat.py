"""The uniform premium."""

import numpy as np

from mlpricing.models.base import PricingEstimator, Rates
from mlpricing.models.sample import Sample


class Flat(PricingEstimator):
    """One price for all: Σ cost / Σ exposure. Every other model must beat it."""

    def learn(self, sample: Sample) -> None:
        self.frequency_ = float(sample["claims"].sum() / sample["exposure"].sum())
        self.severity_ = float(sample["cost"].sum() / sample["claims"].sum())

    def estimate(self, codes: np.ndarray) -> Rates:
        return np.full(len(codes), self.frequency_), np.full(len(codes), self.severity_)
