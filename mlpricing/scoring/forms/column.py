"""The prices of a score that the rows already hold."""

import numpy as np

from .base import Form
from .rates import Rates


class ColumnForm(Form):
    name: str
    # What stands for a missing score, and the least that any counts for.
    mean_: float
    floor_: float

    @property
    def premium_only(self) -> bool:
        return True

    @property
    def used_factors(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def saved_format(self) -> int:
        return 3

    def estimate(self, codes: np.ndarray) -> Rates:
        scores = np.nan_to_num(self._scores(codes), nan=self.mean_)
        return Rates.of_parts([np.maximum(scores, self.floor_)])

    def _scores(self, codes: np.ndarray) -> np.ndarray:
        return codes[:, [factor.name for factor in self.factors_].index(self.name)]
