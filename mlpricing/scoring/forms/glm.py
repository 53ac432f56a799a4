"""The prices of a generalised linear model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .base import Form
from .design import Design
from .rates import Rates


class GlmForm(Form):
    design_: Design
    # By part: frequency and severity, or premium.
    coefficients_: dict[str, np.ndarray]
    # The highest premium before rebalancing, if there is one. Severity gives way to it.
    ceiling_: float | None

    @property
    def premium_only(self) -> bool:
        return "premium" in self.coefficients_

    def estimate(self, codes: np.ndarray) -> Rates:
        frequency, severity = Rates.of_parts(
            [np.exp(self.design_.linear(codes, own)) for own in self.coefficients_.values()]
        )
        if self.ceiling_ is not None:
            severity = np.minimum(severity, self.ceiling_ / frequency)
        return Rates(frequency, severity)

    def save_state(self, folder: Path) -> dict[str, Any]:
        return {"design": self.design_.as_json(), "ceiling": self.ceiling_, **self.coefficients_}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.design_, self.ceiling_ = Design.from_json(state["design"]), state.get("ceiling")
        parts = ["premium"] if "premium" in state else ["frequency", "severity"]
        self.coefficients_ = {part: np.array(state[part]) for part in parts}
