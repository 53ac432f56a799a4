"""The uniform premium."""

from collections.abc import Mapping
from typing import Self

from mlpricing.models.base import Peer, PricingEstimator
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Traits
from mlpricing.scoring.forms.flat import FlatForm

# Every rate must be positive, so a benefit without a claim gets these many, of this size.
_NEXT_TO_NOTHING = 1e-9


class Flat(FlatForm, PricingEstimator):
    """One price for all: total cost over total exposure. Every other model must beat it.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import Flat
    >>> X = pd.DataFrame({"sex": ["F", "M"]})
    >>> Flat().fit(X, [100.0, 400.0], sample_weight=[1.0, 0.5]).predict(X).round(2)
    array([200., 200.])
    """

    traits = Traits(suits_threads=True)

    def learn(self, sample: Sample) -> None:
        claims = sample["claims"].sum() or _NEXT_TO_NOTHING
        self.frequency_ = float(claims / sample["exposure"].sum())
        self.severity_ = float(sample["cost"].sum() / claims or _NEXT_TO_NOTHING)

    def fit_sample(self, sample: Sample, peers: Mapping[str, Peer] | None = None) -> Self:
        if sample["paid_claims"].any() or len(sample.cells.benefits) == 1:
            return super().fit_sample(sample)
        # A rare benefit may have no claim in a fold, or in all the training rows.
        self.learn(sample)
        self.factors_, self.stand_ins_, self.balance_ = sample.factors, {}, (1.0, 1.0)
        self.fitted_ = self.price(sample.codes)
        return self
