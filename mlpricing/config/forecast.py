"""The schema of a forecast experiment."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from mlpricing import limits
from mlpricing.config.base import Section, Source
from mlpricing.config.experiment import Experiment, ModelSpec
from mlpricing.config.reading import ReadOptions

DEFAULT_MODELS = ("combination", "mlp", "ets", "drift", "naive")


class SeriesData(Section):
    """A long table with one row for each series and time."""

    path: Source = Field(description="A file, a glob or a list of them.")
    series: str | list[str] | None = Field(
        None, description="The column, or columns, that name a series. Omit it for a single series."
    )
    time: str = Field(
        description="The column of times: dates, months, quarters, years or whole numbers."
    )
    value: str = Field(description="The column of values. An empty value is a gap, not a zero.")
    weight: str | None = Field(
        None,
        description="For series of averages, the column of what they are averages over, such as "
        "members. The total is then their mean, weighted by each series' latest value of it.",
    )
    format: ReadOptions | None = Field(None, description="How to read an ambiguous file.")

    @property
    def series_columns(self) -> list[str]:
        return [self.series] if isinstance(self.series, str) else list(self.series or [])

    @model_validator(mode="after")
    def _columns_differ(self) -> Self:
        columns = [*self.series_columns, self.time, self.value, *filter(None, [self.weight])]
        for column in columns:
            if columns.count(column) > 1:
                raise ValueError(
                    f"column '{column}' is named twice among series, time, value and weight"
                )
        return self


class Backtest(Section):
    """The past forecasts on which the models are ranked."""

    origins: int | None = Field(
        None,
        ge=1,
        description="How many blocks of `horizon` steps at the end of the data are each forecast "
        "from what precedes them. Default: 3, or fewer where the history is short.",
    )


class ForecastExperiment(Experiment):
    """Forecast one series or many, with models ranked on a backtest."""

    task: Literal["forecast"] = Field("forecast", description="The kind of experiment.")
    data: SeriesData = Field(description="The series.")
    horizon: int = Field(12, ge=1, description="How many steps to forecast.")
    backtest: Backtest = Field(
        Backtest(origins=None), description="The backtest that ranks the models."
    )
    models: list[ModelSpec] = Field(
        default_factory=lambda: [ModelSpec.model_validate(name) for name in DEFAULT_MODELS],
        min_length=1,
        description=f"The forecasters to compare. Default: {', '.join(DEFAULT_MODELS)}.",
    )

    @field_validator("horizon")
    @classmethod
    def _within_limit(cls, horizon: int) -> int:
        if horizon > limits.HORIZON:
            raise ValueError(f"{horizon:,} steps is above the limit of {limits.HORIZON:,}")
        return horizon
