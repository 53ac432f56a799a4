"""What a forecaster must also offer to measure a shock."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from mlpricing.data.series.panel import Array
from mlpricing.data.series.timeline import Timeline
from mlpricing.models.forecasters.base import Forecast


@dataclass(frozen=True)
class Diagnosis:
    """How far one series' intervals can be trusted. A placebo window lasts a quarter of a year."""

    placebo_windows: int
    # How many of them the model's own 95% intervals missed.
    missed_uncalibrated: int
    # How many were missed once widened, by what was known when each began.
    missed: int
    widening: float
    effective_points: float
    edge_probability: float


@runtime_checkable
class Counterfactual(Protocol):
    """A row is a series of the fitted panel, or after the last one their total.

    `covariates` are those of a panel that starts with the fitted one and covers the horizon.
    """

    def shortest_baseline(self, timeline: Timeline) -> int:
        """The fewest steps from which it can learn the seasons."""

    def predict(
        self, horizon: int | None = None, covariates: Mapping[str, Array] | None = None
    ) -> Forecast:
        """As a forecaster's, but given the covariates' later values."""

    def paths(self, row: int, horizon: int, covariates: Mapping[str, Array]) -> Array:
        """Posterior predictive paths, one a row. The same call always gives the same paths."""

    def diagnosis(self, row: int) -> Diagnosis:
        """The placebo windows and the sampler's checks."""
