"""The uniform premium."""

from mlpricing.models.base import PricingEstimator
from mlpricing.models.sample import Sample
from mlpricing.scoring.forms.flat import FlatForm


class Flat(FlatForm, PricingEstimator):
    """One price for all: Σ cost / Σ exposure. Every other model must beat it."""

    def learn(self, sample: Sample) -> None:
        self.frequency_ = float(sample["claims"].sum() / sample["exposure"].sum())
        self.severity_ = float(sample["cost"].sum() / sample["claims"].sum())
