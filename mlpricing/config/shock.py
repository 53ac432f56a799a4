"""The schema of a shock experiment, and of the `shock` key of a pricing experiment."""

import datetime
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mlpricing.config.base import Level, Section, Source
from mlpricing.config.experiment import Experiment, ModelSpec
from mlpricing.config.forecast import SeriesData
from mlpricing.config.reading import ReadOptions
from mlpricing.scoring.values.levels import level_text

# The covariate that holds contracts in force. Every other covariate is a control series.
CONTRACTS = "contracts"
# 9999-12-31 is a common way to write "no end", and it has no day after it.
_LAST_DAY = datetime.date(9999, 12, 30)
# Joins the levels of several columns into the name of a series.
SEPARATOR = " / "


def _day(given: Any) -> datetime.date:
    # pydantic would read 2020 as seconds since 1970.
    text = level_text(given)
    try:
        if re.fullmatch(r"\d{4}-\d{2}-\d{2}", text):
            return min(datetime.date.fromisoformat(text), _LAST_DAY)
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a date such as 2020-03-15")


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _pair(given: Any) -> Any:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise ValueError("give the first and the last day, as in [2020-03-15, 2020-06-28]")
    return given


def _holiday(text: str) -> str:
    try:
        if text != "easter":
            _day(f"2000-{text}" if len(text) == len("12-25") else text)
    except ValueError:
        raise ValueError(
            f"{text!r} is not a date (2020-04-12), a day of every year (12-25) or `easter`"
        ) from None
    return text


Day = Annotated[datetime.date, BeforeValidator(_day)]
Window = Annotated[tuple[Day, Day], BeforeValidator(_pair)]
Names = Annotated[list[Level], BeforeValidator(_listed)]
HolidayDates = Annotated[list[Annotated[Level, AfterValidator(_holiday)]], BeforeValidator(_listed)]
Money = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class ContractsTable(Section):
    """Counts of contracts in force. Times between its rows are interpolated linearly."""

    path: Source = Field(description="A file, a glob or a list of them.")
    time: str = Field(
        description="The column of times. A month, quarter or year stands for its middle day."
    )
    value: str = Field(description="The column of contracts in force.")
    series: Names = Field(
        [],
        description="The columns that match `data.series`, in its order. "
        "Without them, one count serves every series.",
    )
    format: ReadOptions | None = Field(None, description="How to read an ambiguous file.")


class DatedClaims(Section):
    """A table with one line for each claim or payment, which is counted by week."""

    path: Source = Field(description="A file, a glob or a list of them.")
    date: str = Field(description="The column with the day of care.")
    cost: str | None = Field(
        None, description="The column with the amount. Only positive amounts then count."
    )
    id: str | None = Field(
        None, description="The column that joins lines into one claim, dated by its first line."
    )
    member: Names = Field(
        [], description="The columns that name the member. Default: those of `data.members`."
    )
    format: ReadOptions | None = Field(None, description="How to read an ambiguous file.")


class SeriesMembers(Section):
    """The table that holds the `series` columns which the claims file lacks."""

    path: Source = Field(description="A file, a glob or a list of them.")
    member: Names = Field(min_length=1, description="The columns that name the member.")
    period: str | None = Field(
        None, description="The column of years, quarters or months, if a member's level can change."
    )
    format: ReadOptions | None = Field(None, description="How to read an ambiguous file.")


class ShockData(Section):
    """Series of usage: a long table (`path`, `time`, `value`), or a `claims_file` to count."""

    path: Source = Field(None, description="The long table: a file, a glob or a list of them.")
    series: Names = Field(
        [], description="The column, or columns, that name a series. Omit it for a single series."
    )
    time: str | None = Field(None, description="The column of weeks, months or quarters.")
    value: str | None = Field(
        None, description="The column of usage. An empty value is a gap, not a zero."
    )
    format: ReadOptions | None = Field(None, description="How to read an ambiguous file.")
    claims_file: DatedClaims | None = Field(
        None, description="Dated claims to count by week, in place of the long table."
    )
    members: SeriesMembers | None = Field(None, description="Gives each claim its member's levels.")
    contracts: str | ContractsTable | None = Field(
        None, description="Contracts in force: a column of the long table, or a table of its own."
    )

    @property
    def table(self) -> SeriesData:
        """The long table, as a forecast would read it."""
        keys = ("path", "series", "time", "value", "format")
        return SeriesData.model_construct(**{key: getattr(self, key) for key in keys})

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in ("path", "time", "value") if getattr(self, key) is not None]
        if self.claims_file is None and len(given) < 3:
            raise ValueError("give path, time and value for a table of series, or a claims_file")
        if self.claims_file and (given or self.format):
            raise ValueError(f"with a claims_file, remove `{[*given, 'format'][0]}`")
        if self.claims_file and isinstance(self.contracts, str):
            raise ValueError("with a claims_file, `contracts` is a table: {path, time, value}")
        if self.members and not (self.claims_file and self.series):
            raise ValueError("`members` serves only to split a claims_file by `series`")
        member = self.claims_file.member if self.claims_file else []
        if self.members and len(member) not in (0, len(self.members.member)):
            raise ValueError("claims_file.member and members.member need as many columns")
        split = self.contracts.series if isinstance(self.contracts, ContractsTable) else []
        if len(split) not in (0, len(self.series)):
            raise ValueError("contracts.series needs one column for each column of `series`")
        columns = [*self.series, self.time, self.value, self.contracts]
        for column in columns:
            if isinstance(column, str) and columns.count(column) > 1:
                raise ValueError(f"column '{column}' is named twice")
        return self


class Baseline(Section):
    """The times before the shock, on which the model is fitted."""

    until: Day = Field(description="The last day of the baseline, inclusive.")
    holdout: int | None = Field(
        None,
        ge=1,
        description="How many steps at its end the models are scored on. "
        "Default: half a year, or a quarter of the baseline if that is less.",
    )


class ShockExperiment(Experiment):
    """Measure how far usage departed from what it would have been."""

    task: Literal["shock"] = Field("shock", description="The kind of experiment.")
    data: ShockData = Field(description="The series of usage.")
    baseline: Baseline = Field(description="The times before the shock.")
    windows: dict[Level, Window] = Field(
        min_length=1, description="The first and last day, inclusive, of each named window."
    )
    holidays: dict[Level, HolidayDates] = Field(
        {},
        description="The days of each named holiday: dates, days of every year such as `12-25`, "
        "or `easter`.",
    )
    controls: Names = Field(
        [], description="Series that the shock did not touch. They help to predict the others."
    )
    unit_cost: Money | dict[Level, Money] | None = Field(
        None,
        description="The cost of one unit of usage, or that cost by series, which turns the excess "
        "into money. Default: with `data.claims_file.cost`, the mean claim after the baseline.",
    )
    normal_band: float = Field(
        0.05,
        gt=0,
        lt=1,
        description="Usage is back to normal where the whole interval lies within this fraction.",
    )
    models: list[ModelSpec] = Field(
        [ModelSpec(estimator=name, label=name) for name in ("bsts", "arima")],
        min_length=1,
        description="The forecasters to score on the held-out end of the baseline, untuned. "
        "The first `bsts` measures the effects.",
    )

    @model_validator(mode="after")
    def _windows_follow_baseline(self) -> Self:
        for name, (first, last) in self.windows.items():
            if last < first:
                raise ValueError(f"windows.{name}: it ends on {last}, before it starts on {first}")
            if first <= self.baseline.until:
                raise ValueError(
                    f"windows.{name}: it starts on {first} and so overlaps the baseline, which "
                    f"runs until {self.baseline.until}. Start it later, or end the baseline earlier"
                )
        return self
