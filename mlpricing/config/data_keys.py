"""The keys of `data`, each by itself. `DataSection` checks how they go together."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidationInfo, field_validator, model_validator

from mlpricing.config.base import FilePath, Level, Section
from mlpricing.config.claims_file import ClaimsFile
from mlpricing.config.data_parts import (
    Benefit,
    CapQuantile,
    ColumnName,
    ColumnNames,
    CoverDates,
    FactorSpec,
    Files,
    MemberMonths,
    Snapshots,
)
from mlpricing.config.history import HistorySection
from mlpricing.config.reading import ReadOptions
from mlpricing.config.where import Condition

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class DataKeys(Section):
    """The member table, where its claims are, and which columns are factors."""

    path: Files = Field(
        description="The member table: a file, a glob or a list of them, or one for each period."
    )
    format: ReadOptions | None = Field(None, description="Settles what the file leaves ambiguous.")
    member: tuple[ColumnName, ...] = Field(
        (), description="The column, or columns, that identify a member."
    )
    period: ColumnName | None = Field(
        None,
        description="The period column, or the name of the periods that `path` or `exposure.cut` "
        "makes.",
    )
    year_starts: int | None = Field(
        None, ge=2, le=12, description="The month, 2 to 12, in which a year such as 2019/20 begins."
    )
    exposure: Positive | str | CoverDates | Snapshots | MemberMonths = Field(
        1.0,
        description="A column of years, a number for every row, `{months}` for a column of months, "
        "`{start, end}` dates of cover, or `{month}` for monthly snapshots.",
    )
    claims: ColumnNames | None = Field(
        None, description="The column with the number of claims, or a list of them to add up."
    )
    cost: ColumnNames | None = Field(
        None, description="The column with their cost, or a list of them to add up."
    )
    benefits: dict[ColumnName, Benefit] | None = Field(
        None, min_length=1, description="Columns by benefit, in place of `claims` and `cost`."
    )
    claims_file: ClaimsFile | tuple[ClaimsFile, ...] | None = Field(
        None, description="A table of claim lines, or a list, in place of `claims` and `cost`."
    )
    factors: dict[ColumnName, FactorSpec] = Field(
        min_length=1,
        description="Each factor's column: `numeric`, `categorical`, `{bands: [...]}` or "
        "`{born: column}`.",
    )
    count: Literal["claims", "users"] = Field(
        "claims",
        description="`users` counts members with any claim or cost, not their claims. It is the "
        "default where no column counts claims.",
    )
    where: dict[ColumnName, Condition] | None = Field(
        None, description="Price only the rows in which each column has these values, or a range."
    )
    merge_overlaps: bool = Field(
        False, description="Count once the time that several rows of a member cover."
    )
    weight: ColumnName | None = Field(
        None, description="The column with the number of members that a row stands for."
    )
    history: HistorySection | None = Field(
        None, description="Makes factors from each member's earlier periods. `true` suffices."
    )
    cells: bool = Field(False, description="Whether each row already sums many members.")
    insured_value: ColumnName | None = Field(
        None, description="The column with the sum insured, to which the premium is proportional."
    )
    controls: tuple[ColumnName, ...] = Field(
        (), description="Columns that are fitted, then held at the base period's level."
    )
    index: dict[Level, Positive] | FilePath | None = Field(
        None,
        description="A price index by period, or the path of a table of one. Costs are restated "
        "to the base period.",
    )
    cap: Positive | CapQuantile | None = Field(
        None,
        description="An amount, or `{quantile}`, at which costs are capped. The excess comes back "
        "as a flat loading.",
    )
    rare_level: float = Field(
        0.001, ge=0, lt=1, description="A level with a smaller share of exposure is pooled."
    )
    max_set_aside: float = Field(
        0.05, ge=0, le=1, description="`run` refuses when a larger share of cost is set aside."
    )

    @property
    def claims_files(self) -> tuple[ClaimsFile, ...]:
        if isinstance(self.claims_file, ClaimsFile):
            return (self.claims_file,)
        return self.claims_file or ()

    @property
    def cut(self) -> str | None:
        """The length of the periods that the exposure makes, if it makes any."""
        return self.exposure.cut if isinstance(self.exposure, CoverDates | Snapshots) else None

    @property
    def has_cover(self) -> bool:
        """Whether each row has its own days: dates of cover, or a snapshot's month."""
        return isinstance(self.exposure, CoverDates | Snapshots)

    @property
    def variables(self) -> dict[str, FactorSpec]:
        """The factors, then the controls, which are categorical unless `factors` has them too."""
        others = [name for name in self.controls if name not in self.factors]
        return self.factors | dict.fromkeys(others, FactorSpec.model_validate("categorical"))

    @property
    def outcome_columns(self) -> dict[str, Benefit]:
        """The member table's claims and cost columns by benefit; empty with a claims file."""
        if self.cost:
            return {"total": Benefit(claims=self.claims, cost=self.cost)}
        return self.benefits or {}

    @model_validator(mode="before")
    @classmethod
    def _count_users_without_claims(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "count" in given or given.get("cells"):
            return given
        benefits = given.get("benefits")
        parts = list(benefits.values()) if isinstance(benefits, dict) else [given]
        parts = [part.model_dump() if isinstance(part, Benefit) else part for part in parts]
        if all(
            isinstance(each, dict) and each.get("cost") and not each.get("claims") for each in parts
        ):
            return {**given, "count": "users"}
        return given

    # The validators below pick a union's branch first, so that a mistake gets one message.

    @field_validator("member", "controls", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        if value is None:
            return ()
        return [value] if isinstance(value, str | int) else value

    @field_validator("exposure", mode="before")
    @classmethod
    def _pick_exposure(cls, value: Any) -> Any:
        if isinstance(value, dict):
            if "months" in value:
                return MemberMonths.model_validate(value)
            return (Snapshots if "month" in value else CoverDates).model_validate(value)
        if isinstance(value, CoverDates | Snapshots | MemberMonths | str) and value:
            return value
        return _positive(
            value,
            "a column, a number above 0, {months: ...}, {start: ..., end: ...} or {month: ...}",
        )

    @field_validator("history", mode="before")
    @classmethod
    def _switch_history(cls, value: Any) -> Any:
        if isinstance(value, bool):
            return HistorySection() if value else None
        return value

    @field_validator("where", mode="before")
    @classmethod
    def _no_expression(cls, value: Any) -> Any:
        if value is not None and not isinstance(value, dict):
            raise ValueError(
                "give columns with values or a range: {site: [1, 2], age: {from: 18}}."
            )
        return value or None

    @field_validator("cap", mode="before")
    @classmethod
    def _pick_cap(cls, value: Any) -> Any:
        if value is None or isinstance(value, dict | CapQuantile):
            return value if value is None else CapQuantile.model_validate(value)
        return _positive(value, "an amount above 0, or {quantile: 0.999}")

    @field_validator("claims_file", mode="before")
    @classmethod
    def _pick_claims_file(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, list | tuple):
            if not value:
                raise ValueError("the list of claims files is empty.")
            return TypeAdapter(tuple[ClaimsFile, ...]).validate_python(value, context=info.context)
        return value if value is None else ClaimsFile.model_validate(value, context=info.context)

    @field_validator("index", mode="before")
    @classmethod
    def _pick_index(cls, value: Any) -> Any:
        if isinstance(value, list | tuple | int | float) or value == {}:
            raise ValueError("give a value for each period, {2020: 100, 2021: 105.6}, or a path.")
        if isinstance(value, dict):
            return TypeAdapter(dict[Level, Positive]).validate_python(value)
        return value


def _positive(value: Any, expected: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or not 0 < number < math.inf:
        raise ValueError(f"give {expected}, not {value!r}.")
    return number
