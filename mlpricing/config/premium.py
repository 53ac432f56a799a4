"""The `premium` section: from pure premium to price."""

import math
import re
from collections.abc import Callable
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from mlpricing.config.base import FilePath, Level, Section, Source
from mlpricing.config.reading import ReadOptions
from mlpricing.scoring.values.headers import Column, bare_name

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
    copay: float = Field(
        0.0, ge=0, lt=1, description="The member's share of the rest. `coinsurance` names it too."
    )
    limit: float | None = Field(None, gt=0, description="The most that the plan then pays.")

    @model_validator(mode="before")
    @classmethod
    def _coinsurance_is_copay(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "coinsurance" not in given:
            return given
        if given.get("copay") not in (None, 0, given["coinsurance"]):
            raise ValueError("`coinsurance` and `copay` name the same share: give one")
        others = {key: value for key, value in given.items() if key != "coinsurance"}
        return others | {"copay": given["coinsurance"]}


class PlanTerms(Section):
    """Terms on a member's total for a year, in money of the target period."""

    deductible: float = Field(0.0, ge=0, description="The member pays this much of a year first.")
    coinsurance: float = Field(
        0.0, ge=0, le=1, description="The member's share above the deductible."
    )
    out_of_pocket: float | None = Field(
        None, ge=0, description="The most that the member pays in a year."
    )
    limit: float | None = Field(None, gt=0, description="The most that the plan pays in a year.")
    per_claim: float = Field(
        0.0, ge=0, description="An amount that the member pays first on each claim."
    )
    usage: float = Field(
        1.0,
        gt=0,
        le=5,
        description="A multiplier on the cost, for the demand that the terms induce.",
    )
    benefits: list[Level] | None = Field(
        None, min_length=1, description="The benefits that the plan covers. Default: all."
    )

    @field_validator(
        "deductible", "coinsurance", "out_of_pocket", "limit", "per_claim", "usage", mode="before"
    )
    @classmethod
    def _no_switch(cls, given: Any) -> Any:
        if isinstance(given, bool):
            raise ValueError("give a number, or leave the key out")
        return given

    @field_validator("benefits", mode="before")
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.out_of_pocket is not None and self.out_of_pocket < self.deductible:
            raise ValueError(
                f"out_of_pocket ({self.out_of_pocket:g}) is below the deductible "
                f"({self.deductible:g}), which counts towards it"
            )
        if self.out_of_pocket == 0 and (self.coinsurance or self.per_claim):
            raise ValueError("with an out_of_pocket of 0, no coinsurance or per_claim is ever paid")
        if self.coinsurance == 1 and self.out_of_pocket is None:
            raise ValueError(
                "with a coinsurance of 1 and no out_of_pocket, the plan pays nothing. It is the "
                "member's share: write 0.2 for 20%"
            )
        return self


class CurrentTariff(Section):
    """The premiums in force: a table with a row for each cell, or a column of the members."""

    path: Source | None = Field(None, description="The table: a file, a glob or a list of them.")
    column: Level | None = Field(
        None,
        description="In place of `path`: the members' column with their premium in force, per unit "
        "of exposure. It is empty for a member who has none.",
    )
    value: Level = Field(
        "premium",
        description="The column with the premium per unit of exposure, and of insured value if "
        "the data has one.",
    )
    scale: float = Field(1.0, gt=0, description="The share of that premium meant for claims.")
    format: ReadOptions | None = Field(None, description="How to read an ambiguous file.")
    max_increase: float | None = Field(
        None, ge=0, le=5, description="The most that a member's premium may rise, as a fraction."
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.column is None):
            raise ValueError("give either `path`, for a table, or `column`, for each member's own")
        if self.column is not None and (self.value != "premium" or self.format):
            raise ValueError("`value` and `format` are of a table, and `column` names none")
        return self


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
    current: CurrentTariff | None = Field(None, description="The premiums in force.")
    plans: dict[Level, PlanTerms] = Field(
        {}, description="Plans to price, by name. A stop-loss is a plan with a high deductible."
    )
    distribution: bool = Field(
        False,
        description="Whether to learn each member's distribution of cost even without `plans`, "
        "for `quote --quantiles` and `--above`.",
    )

    @property
    def carried_columns(self) -> tuple[Column, ...]:
        """The members' columns that it needs beside the factors."""
        if self.current is None or self.current.column is None:
            return ()
        return (Column(self.current.column, "number"),)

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

    @field_validator("plans", mode="before")
    @classmethod
    def _named_plans(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not all(
            isinstance(terms, dict | PlanTerms | None) for terms in given.values()
        ):
            raise ValueError("name each plan, as in {silver: {deductible: 2000}}")
        names = [str(name) for name in given]
        for name in names:
            if not re.fullmatch(r"\w([\w .-]*\w)?", name) or ".." in name:
                raise ValueError(f"{name!r} names columns: use letters, digits, spaces, _ . and -")
            if [bare_name(other) for other in names].count(bare_name(name)) > 1:
                raise ValueError(f"{name!r} and another plan would name the same columns")
        return {name: {} if terms is None else terms for name, terms in given.items()}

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
        if self.plans and self.cost_sharing != 1:
            raise ValueError(
                "`plans` beside `cost_sharing` would take the member's share off twice. Write that "
                "share as a plan's terms"
            )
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
