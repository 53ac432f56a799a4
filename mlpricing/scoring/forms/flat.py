"""The uniform premium."""

import numpy as np

from .base import Form
from .rates import Rates


class FlatForm(Form):
    frequency_: float
    severity_: float

    def estimate(self, codes: np.ndarray) -> Rates:
        return Rates(np.full(len(codes), self.frequency_), np.full(len(codes), self.severity_))
