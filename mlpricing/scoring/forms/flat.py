"""The uniform premium."""

import numpy as np

from .base import Form, Rates


class FlatForm(Form):
    frequency_: float
    severity_: float

    def estimate(self, codes: np.ndarray) -> Rates:
        return np.full(len(codes), self.frequency_), np.full(len(codes), self.severity_)
