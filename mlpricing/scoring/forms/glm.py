"""The prices of a generalised linear model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .base import Form, Rates
from .design import Design
from .parts import as_rates


class GlmForm(Form):
    design_: Design
    # By part: frequency and severity, or premium.
    coefficients_: dict[str, np.ndarray]

    @property
    def premium_only(self) -> bool:
        return "premium" in self.coefficients_

    def estimate(self, codes: np.ndarray) -> Rates:
        return as_rates(
            [np.exp(self.design_.linear(codes, own)) for own in self.coefficients_.values()]
        )

    def save_state(self, folder: Path) -> dict[str, Any]:
        return {"design": self.design_.as_json(), **self.coefficients_}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.design_ = Design.from_json(state["design"])
        parts = ["premium"] if "premium" in state else ["frequency", "severity"]
        self.coefficients_ = {part: np.array(state[part]) for part in parts}
