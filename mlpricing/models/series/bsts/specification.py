"""The model's options, and one series laid out as they ask."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from mlpricing.config.base import Section
from mlpricing.config.shock import CONTRACTS
from mlpricing.data.series.timeline import Timeline
from mlpricing.models.series.bsts import regressors
from mlpricing.models.series.bsts.filtering import Floats, ParameterLattice
from mlpricing.models.series.bsts.posterior import Regressors
from mlpricing.models.series.bsts.scale import Scale


class Specification(Section):
    """The parameters of `Bsts`, checked."""

    level: Literal["moving", "fixed"]
    seasons: Literal["smooth", "stepwise", "none"]
    harmonics: int = Field(ge=1, le=26)
    noise: Literal["autocorrelated", "independent"]
    scale: Literal["relative", "absolute"]
    contracts: Literal["divisor", "regressor"]
    holidays: Mapping[str, Sequence[str]] | None
    calibrate: bool
    draws: int = Field(ge=100, le=100_000)
    random_state: int = Field(ge=0)

    @property
    def grid(self) -> ParameterLattice:
        return ParameterLattice(self.level == "moving", self.noise == "autocorrelated")


@dataclass(frozen=True)
class Layout:
    """A series from its first value on. The regression and the divisor run on into the future."""

    start: int
    scaled: Floats
    scale: Scale
    regression: Regressors
    divisor: Floats

    @property
    def columns(self) -> Floats:
        """The past regressors, and last the values."""
        return np.column_stack([self.regression.columns[: len(self.scaled)], self.scaled])


def lay_out(
    specification: Specification,
    timeline: Timeline,
    values: Floats,
    covariates: Mapping[str, Floats],
    horizon: int = 0,
) -> Layout:
    """`covariates` cover `values` and the next `horizon` steps. Only the past sets their scales."""
    start = int(np.argmax(~np.isnan(values)))
    values = values[start:]
    past = len(values)
    steps = np.arange(start, start + past + horizon, dtype=float)
    others = {name: row[start : start + len(steps)] for name, row in sorted(covariates.items())}
    divisor = np.ones(len(steps))
    if specification.contracts == "divisor" and CONTRACTS in others:
        divisor = others.pop(CONTRACTS)
    rates = values / divisor[:past]
    scale = Scale.suiting(rates, specification.scale == "relative")

    if specification.seasons == "stepwise":
        seasons = regressors.stepwise_seasons(timeline, steps)
    else:
        harmonics = specification.harmonics if specification.seasons == "smooth" else 0
        seasons = regressors.smooth_seasons(timeline, steps, harmonics)
    effects = regressors.holiday_columns(timeline, steps, specification.holidays or {})
    effects += [_standardised(row, past, scale.kind != "none") for row in others.values()]
    years = (steps - start) / regressors.steps_per_year(timeline)
    regression = regressors.assemble(years, specification.level == "moving", seasons, effects)
    return Layout(start, scale.forward(rates), scale, regression, divisor)


def _standardised(control: Floats, past: int, transform: bool) -> Floats:
    scale = Scale.suiting(control[:past], transform)
    if scale.kind != "none":
        # A control that first touches zero after the baseline must still have a logarithm.
        control = np.maximum(control, control[:past].min() / 10)
    scaled = scale.forward(control)
    spread = scaled[:past].std()
    return (scaled - scaled[:past].mean()) / spread if spread > 1e-9 else np.zeros(len(scaled))
