"""A joint model of the count and the average cost, as prices per unit of exposure.

The copula enters a price only through the dependence factor, which the fit has tabulated.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .base import Form
from .design import Design
from .rates import Rates

# The coordinates that vary with the factors.
LINEAR = ("severity", "frequency", "any_claim")


@dataclass(frozen=True)
class Candidate:
    """One choice of the two margins and the copula."""

    severity: str
    count: str
    family: str
    rotation: int = 0


@dataclass(frozen=True)
class JointFit:
    """A candidate's estimates by coordinate. `any_claim` is absent where every row claims."""

    candidate: Candidate
    values: dict[str, np.ndarray]
    loglik: float
    truncated: bool

    @property
    def shapes(self) -> dict[str, float]:
        """The coordinates that are the same for every row."""
        return {name: value[0] for name, value in self.values.items() if name not in LINEAR}


@dataclass(frozen=True)
class Curve:
    """A smooth function, tabulated at `first`, `first + step` and so on."""

    first: float
    step: float
    values: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The polynomial through the six nearest entries, and the end entry beyond the table."""
        position = np.clip((x - self.first) / self.step, 0, len(self.values) - 1)
        start = np.clip(position.astype(int) - 2, 0, len(self.values) - 6)
        result, offset = self._differences[5][start], position - start
        for order in range(4, -1, -1):
            result = self._differences[order][start] + result * (offset - order) / (order + 1)
        return result

    @cached_property
    def _differences(self) -> list[np.ndarray]:
        return [np.diff(self.values, order) for order in range(6)]


@dataclass(frozen=True)
class JointModel:
    """The premium is not linear in exposure, so it is taken at `reference_exposure`."""

    design: Design
    fit: JointFit
    reference_exposure: float
    dependence_factor: Curve

    def margins(
        self, codes: np.ndarray, exposure: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean of the average cost, the count's log mean, and the chance that it applies."""
        values = self.fit.values
        chance = np.ones(len(codes))
        if "any_claim" in values:
            chance = -np.expm1(-exposure * np.exp(self.design.linear(codes, values["any_claim"])))
        log_mean = self.design.linear(codes, values["frequency"]) + np.log(exposure)
        return np.exp(self.design.linear(codes, values["severity"])), log_mean, chance

    def rates(self, codes: np.ndarray) -> Rates:
        """Frequency and severity, before rebalancing."""
        mean_cost, log_mean, chance = self.margins(codes, self.reference_exposure)
        size = np.exp(self.fit.shapes["log_size"]) if "log_size" in self.fit.shapes else None
        claims = claimants_mean(log_mean, size) if self.fit.truncated else np.exp(log_mean)
        frequency = chance * claims / self.reference_exposure
        return Rates(frequency, mean_cost * self.dependence_factor(log_mean))

    def as_json(self) -> dict[str, Any]:
        """Everything that `from_json` needs."""
        return asdict(self) | {"design": self.design.as_json()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "JointModel":
        """The model that `as_json` described."""
        fit, curve = saved["fit"], saved["dependence_factor"]
        values = {name: np.array(value, float) for name, value in fit["values"].items()}
        return cls(
            Design.from_json(saved["design"]),
            JointFit(Candidate(**fit["candidate"]), values, fit["loglik"], fit["truncated"]),
            saved["reference_exposure"],
            Curve(curve["first"], curve["step"], np.array(curve["values"], float)),
        )


class CopulaForm(Form):
    model_: JointModel
    # For the report and the leaderboard. No price depends on it.
    findings_: dict[str, Any]

    def estimate(self, codes: np.ndarray) -> Rates:
        return self.model_.rates(codes)

    def save_state(self, folder: Path) -> dict[str, Any]:
        return {"model": self.model_.as_json(), "findings": self.findings_}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        self.model_, self.findings_ = JointModel.from_json(state["model"]), state["findings"]


def log_no_claim(log_mean: np.ndarray, size: float | None) -> np.ndarray:
    """log P(Y = 0), for a negative binomial count of that size, or a Poisson one without."""
    if size is None:
        return -np.exp(log_mean)
    return -size * np.logaddexp(0, log_mean - np.log(size))


def claimants_mean(log_mean: np.ndarray, size: float | None) -> np.ndarray:
    """E[Y | Y > 0], for the same counts."""
    return np.exp(log_mean) / -np.expm1(log_no_claim(log_mean, size))
