"""A score that the rows already hold, as a model."""

from collections.abc import Sequence

import numpy as np

from mlpricing.errors import InputError
from mlpricing.models.base import PricingEstimator
from mlpricing.models.floor import FLOOR, warn_of_floor
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Traits
from mlpricing.progress import warn
from mlpricing.scoring.factors import Factor, Numeric
from mlpricing.scoring.forms.column import ColumnForm


class ExistingScore(ColumnForm, PricingEstimator):
    """An existing score or price, multiplied so that it adds up to the total cost.

    Parameters
    ----------
    name : str
        The column that holds the score, per unit of exposure. A missing score counts as the mean
        one, and none as less than 1% of that.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import ExistingScore
    >>> X = pd.DataFrame({"risk_score": [0.5, 1.5]})
    >>> ExistingScore("risk_score").fit(X, [300.0, 500.0]).predict(X)
    array([200., 600.])
    """

    traits = Traits(suits_threads=True, stands_apart=True)

    def __init__(self, name: str = "") -> None:
        self.name = name

    def check_params(self, factors: Sequence[Factor]) -> None:
        if not (self.name and isinstance(self.name, str)):
            raise InputError("params.name: give the column that holds the score")
        if not any(isinstance(each, Numeric) and each.name == self.name for each in factors):
            raise InputError(f"params.name: {self.name!r} must be one of its numeric factors")

    def learn(self, sample: Sample) -> None:
        scores = self._scores(sample.codes)
        exposure = sample["exposure"]
        known = ~np.isnan(scores)
        if not scores[known] @ exposure[known] > 0:
            raise InputError(f"params.name: the mean of {self.name!r} is not positive")
        self.mean_ = float(np.average(scores[known], weights=exposure[known]))
        self.floor_ = FLOOR * self.mean_
        if not known.all():
            share = np.average(~known, weights=exposure)
            warn(f"{self.name!r} is missing for {share:.1%} of the exposure, priced at the mean")
        warn_of_floor(f"{self.name!r} is", scores < self.floor_, sample)
