"""The model's options, and one series laid out as they ask."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.config.shock import CONTRACTS
from mlpricing.data.series.timeline import Timeline
from mlpricing.errors import InputError
from mlpricing.models.forecasters.bsts import regressors
from mlpricing.models.forecasters.bsts.filtering import Floats, ParameterLattice
from mlpricing.models.forecasters.bsts.posterior import Regressors
from mlpricing.models.forecasters.bsts.scale import Scale
from mlpricing.models.params import require_choice, require_number

_CHOICES = {
    "level": ("moving", "fixed"),
    "seasons": ("smooth", "stepwise", "none"),
    "noise": ("autocorrelated", "independent"),
    "scale": ("relative", "absolute"),
    "contracts": ("divisor", "regressor"),
    "calibrate": (True, False),
}
_RANGES = {"harmonics": (1, 26), "draws": (100, 100_000), "random_state": (0, np.inf)}


@dataclass(frozen=True)
class Specification:
    """The parameters of `Bsts`, checked."""

    level: str
    seasons: str
    harmonics: int
    noise: str
    scale: str
    contracts: str
    holidays: Mapping[str, Sequence[str]] | None
    calibrate: bool
    draws: int
    random_state: int

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)
        for name, (low, high) in _RANGES.items():
            require_number(name, getattr(self, name), low, high, whole=True)
        holidays = self.holidays or {}
        if not isinstance(holidays, Mapping) or not all(
            isinstance(days, list | tuple) and all(isinstance(day, str) for day in days)
            for days in holidays.values()
        ):
            raise InputError(
                "params.holidays must list each holiday's days as text, as in "
                f"{{christmas: ['12-25']}}, not {self.holidays!r}"
            )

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
        harmonics = int(specification.harmonics) if specification.seasons == "smooth" else 0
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
