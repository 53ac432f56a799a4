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
    # For each part whose link is not the log: the `link`, the `unit` of its mean, and any `floor`.
    links_: Mapping[str, Mapping[str, Any]]

    @property
    def premium_only(self) -> bool:
        return "premium" in self.coefficients_

    @property
    def saved_format(self) -> int:
        return 3 if self.links_ else super().saved_format

    def estimate(self, codes: np.ndarray) -> Rates:
        frequency, severity = Rates.of_parts(
            [self._mean(part, codes) for part in self.coefficients_]
        )
        if self.ceiling_ is not None:
            severity = np.minimum(severity, self.ceiling_ / frequency)
        return Rates(frequency, severity)

    def _mean(self, part: str, codes: np.ndarray) -> np.ndarray:
        linear = self.design_.linear(codes, self.coefficients_[part])
        if part not in self.links_:
            return np.exp(linear)
        link = self.links_[part]
        if link["link"] == "logit":
            return link["unit"] * np.exp(-np.logaddexp(0, -linear))
        return link["unit"] * np.maximum(linear, link["floor"])

    def save_state(self, folder: Path) -> dict[str, Any]:
        state = {"design": self.design_.as_json(), "ceiling": self.ceiling_, **self.coefficients_}
        return state | {"links": self.links_} if self.links_ else state

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.design_, self.ceiling_ = Design.from_json(state["design"]), state.get("ceiling")
        self.links_ = state.get("links", {})
        parts = ["premium"] if "premium" in state else ["frequency", "severity"]
        self.coefficients_ = {part: np.array(state[part]) for part in parts}
