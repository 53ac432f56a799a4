"""The prices of a generalised linear model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .base import Form, Rates
from .design import Design


class GlmForm(Form):
    design_: Design
    # The coefficients of each part.
    frequency_: np.ndarray
    severity_: np.ndarray

    def estimate(self, codes: np.ndarray) -> Rates:
        return (
            np.exp(self.design_.linear(codes, self.frequency_)),
            np.exp(self.design_.linear(codes, self.severity_)),
        )

    def save_state(self, folder: Path) -> dict[str, Any]:
        design = self.design_.as_json()
        return {"design": design, "frequency": self.frequency_, "severity": self.severity_}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.design_ = Design.from_json(state["design"])
        self.frequency_, self.severity_ = np.array(state["frequency"]), np.array(state["severity"])
