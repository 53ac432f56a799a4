"""The `premium` section: from pure premium to price."""

import math
from collections.abc import Callable
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from mlpricing.config.base import FilePath, Level, Section, Source
from mlpricing.config.reading import ReadOptions

CHARGES = ("commission", "expenses", "profit")


class Forecasted(Section):
    """A figure taken from the best model of a forecast experiment."""

    forecast: FilePath = Field(description="The forecast experiment's file.")


class ForecastFactor(Forecasted):
    """A factor taken from the best model of a forecast experiment."""

    totals: bool = Field(
        False, description="Whether its several series are totals, which are added up unweighted."
    )


class Margin(Section):
    """A safety margin that covers the total cost with a stated probability."""

    confidence: float = Field(
        0.95, ge=0.5, le=0.9999, description="The probability that premiums cover the cost."
    )
    method: Literal["members", "poisson", "bernoulli"] = Field(
        "members",
        description="`members` takes the variance from members' actual deviations. The classic "
        "formulas are `poisson`, which needs a claims file, and `bernoulli`, which needs "
        "`data.insured_value`.",
    )


class TrendSection(Section):
    """A yearly trend, and how uncertain it is."""

    rate: float | Literal["estimate"] = Field(
        description="A yearly rate, such as 0.07, or `estimate` for that of the book's own years."
    )
    std_error: float = Field(0.0, ge=0, lt=1, description="The standard error of a stated rate.")
    departures: float | None = Field(
        None,
        ge=0,
        lt=1,
        description="The standard deviation of a year's level about the trend, as a fraction. "
        "Default: measured, from three years or more.",
    )

    @field_validator("rate", mode="before")
    @classmethod
    def _a_rate(cls, given: Any) -> Any:
        return _yearly_rate(given)

    @model_validator(mode="after")
    def _error_of_a_stated_rate(self) -> Self:
        if self.rate == "estimate" and self.std_error:
            raise ValueError("an estimate has its own error: leave out `std_error`")
        return self


class CostSharing(Section):
    """What members pay of each claim, in money of the target period."""

    deductible: float = Field(0.0, ge=0, description="The member pays this much first.")
    copay: float = Field(0.0, ge=0, lt=1, description="The member's share of the rest.")
    limit: float | None = Field(None, gt=0, description="The most that the plan then pays.")


class CurrentTariff(Section):
    """The tariff in force: a table with a row for each cell, and a column for each factor."""

    path: Source = Field(description="A file, a glob or a list of them.")
    value: Level = Field(
        "premium",
        description="The column with the premium per unit of exposure, and of insured value if "
        "the data has one.",
    )
    scale: float = Field(1.0, gt=0, description="The share of that premium meant for claims.")
    format: ReadOptions | None = Field(None, description="How to read an ambiguous file.")


# For each key that takes a section or a number: the section, the numbers allowed, and the advice.
_EITHER: dict[str, tuple[type[Section], Callable[[float], bool], str]] = {
    "exposure": (Forecasted, lambda total: total > 0, "give a total above 0, or {forecast: FILE}"),
    "margin": (
        Margin,
        lambda margin: margin >= 0,
        "give a fraction of at least 0, such as 0.05, or {confidence: 0.95}",
    ),
    "cost_sharing": (
        CostSharing,
        lambda share: 0 < share <= 2,
        "give the share that the plan pays (0.93 for 93%), or {deductible, copay, limit}",
    ),
}


class PremiumSection(Section):
    """From pure premium to price."""

    base_period: Level | None = Field(
        None,
        description="The period that prices start from. Default: the last in training, "
        "or the last months that are as long as the target.",
    )
    target_period: Level | None = Field(
        None, description="The period that is priced. Forecasts need it."
    )
    frequency_factors: dict[Level, float | ForecastFactor] = Field(
        {}, description="Named changes from the base to the target period: 0.05, or `{forecast}`."
    )
    severity_factors: dict[Level, float | ForecastFactor] = Field(
        {}, description="Named changes from the base to the target period: 0.05, or `{forecast}`."
    )
    trend: float | Literal["estimate"] | TrendSection | None = Field(
        None,
        description="A yearly rate, from the middle of the base period to the middle of the "
        "target; `estimate`; or `{rate, std_error, departures}`.",
    )
    exposure: float | Forecasted | None = Field(
        None,
        description="The target period's exposure: a total, or `{forecast}` of members. "
        "Default: the base period's, scaled to the target's length.",
    )
    margin: float | Margin = Field(
        0.0, description="The safety margin: a fraction, or `{confidence}`."
    )
    commission: float = Field(0.0, ge=0, description="A share of the commercial premium.")
    expenses: float = Field(0.0, ge=0, description="A share of the commercial premium.")
    profit: float = Field(0.0, gt=-1, description="A share of the commercial premium.")
    cost_sharing: float | CostSharing = Field(
        1.0,
        description="The share of cost that the plan pays, or `{deductible, copay, limit}` to "
        "estimate it from a claims file.",
    )
    current: CurrentTariff | None = Field(None, description="The tariff in force, to compare with.")

    @property
    def factors(self) -> dict[tuple[str, str], float | ForecastFactor]:
        """Every factor, by its part (`frequency` or `severity`) and its name."""
        parts = {"frequency": self.frequency_factors, "severity": self.severity_factors}
        return {(part, name): own[name] for part, own in parts.items() for name in own}

    @property
    def trend_section(self) -> TrendSection | None:
        """`trend`, however it is written."""
        if self.trend is None or isinstance(self.trend, TrendSection):
            return self.trend
        return TrendSection(rate=self.trend)

    @property
    def links(self) -> list[str]:
        """The files of the forecast experiments that it names."""
        figures = [*self.factors.values(), self.exposure]
        return [each.forecast for each in figures if isinstance(each, Forecasted)]

    # The validators below pick a union's branch first, so that a mistake gets one message.

    @field_validator("frequency_factors", "severity_factors", mode="before")
    @classmethod
    def _pick_factors(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise ValueError("name each factor, as in {inflation: 0.05}")
        for name, value in given.items():
            if not isinstance(value, dict | Forecasted):
                number = _number(value, f"{name}: give a fraction such as 0.05, or {{forecast}}")
                if number <= -1:
                    raise ValueError(
                        f"{name} is {number:.0%}, and a factor at or below -100% leaves no "
                        "premium. Write -0.05 for -5%"
                    )
        return given

    @field_validator("trend", mode="before")
    @classmethod
    def _pick_trend(cls, given: Any) -> Any:
        if isinstance(given, dict | TrendSection):
            return TrendSection.model_validate(given)
        return None if given is None else _yearly_rate(given)

    @field_validator("exposure", "margin", "cost_sharing", mode="before")
    @classmethod
    def _number_or_section(cls, given: Any, info: ValidationInfo) -> Any:
        section, allowed, expected = _EITHER[str(info.field_name)]
        if isinstance(given, dict | section):
            return section.model_validate(given)
        if given is not None and not allowed(_number(given, expected)):
            raise ValueError(f"{expected}, not {given!r}")
        return given

    @model_validator(mode="after")
    def _leaves_a_premium(self) -> Self:
        # 0.7 + 0.2 + 0.1 is just under 1 in binary. A planned loss excuses no other charge.
        total = round(self.commission + self.expenses + max(self.profit, 0.0), 9)
        if total >= 1:
            raise ValueError(
                f"commission, expenses and profit take {total:.0%} of the premium, and loadings "
                "must stay below 100%. Write 0.08 for 8%"
            )
        if self.target_period is None and self.links:
            raise ValueError("a forecast needs `target_period`, the period that is priced")
        if self.trend is not None and "trend" in (*self.frequency_factors, *self.severity_factors):
            raise ValueError("`trend` is also the name of a factor, and would count twice")
        return self


def _yearly_rate(given: Any) -> Any:
    expected = "give a yearly rate between -1 and 1, such as 0.07 for 7%, or `estimate`"
    if given != "estimate" and not -1 < _number(given, expected) < 1:
        raise ValueError(f"{expected}, not {given!r}")
    return given


def _number(given: Any, expected: str) -> float:
    try:
        number = math.nan if isinstance(given, bool) else float(given)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{expected}, not {given!r}")
    return number
