"""The `data` key of a pricing experiment."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationInfo, field_validator, model_validator

from mlpricing.config.base import FilePath, Level, Section, Source
from mlpricing.config.data_parts import (
    Benefit,
    CapQuantile,
    ClaimsFile,
    ColumnName,
    CoverDates,
    FactorSpec,
    Snapshots,
)
from mlpricing.config.reading import ReadOptions

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class DataSection(Section):
    """The member table, where its claims are, and which columns are factors."""

    path: Source = Field(description="The member table: a file, a glob or a list of them.")
    format: ReadOptions | None = Field(None, description="Settles what the file leaves ambiguous.")
    member: tuple[ColumnName, ...] = Field(
        (), description="The column, or columns, that identify a member."
    )
    period: ColumnName | None = Field(
        None, description="The period column, or the name of the periods that `exposure.cut` makes."
    )
    exposure: Positive | str | CoverDates | Snapshots = Field(
        description="A column, a number for every row, `{start, end}` dates of cover, or "
        "`{month}` for monthly snapshots."
    )
    claims: ColumnName | None = Field(None, description="The column with the number of claims.")
    cost: ColumnName | None = Field(None, description="The column with their cost.")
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
        "claims", description="`users` counts members with any claim or cost, not their claims."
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
    def variables(self) -> dict[str, FactorSpec]:
        """The factors, then the controls, which are categorical unless `factors` has them too."""
        others = [name for name in self.controls if name not in self.factors]
        return self.factors | dict.fromkeys(others, FactorSpec.model_validate("categorical"))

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
            return (Snapshots if "month" in value else CoverDates).model_validate(value)
        if isinstance(value, CoverDates | Snapshots) or (isinstance(value, str) and value):
            return value
        return _positive(
            value, "a column, a number above 0, {start: ..., end: ...} or {month: ...}"
        )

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

    @model_validator(mode="after")
    def _check_outcomes(self) -> Self:
        given = [key for key in ("cost", "benefits", "claims_file") if getattr(self, key)]
        if self.claims and "cost" not in given:
            if not given:
                raise ValueError("`claims` needs `cost`, the column with the claims' cost.")
            given.insert(0, "claims")
        if len(given) != 1:
            raise ValueError(
                "give one of `claims` with `cost`, `benefits` or `claims_file`"
                + (f", not both `{given[0]}` and `{given[1]}`." if given else ".")
            )
        for name, benefit in self.outcome_columns.items():
            where = f"benefits.{name}." if self.benefits else ""
            if benefit.claims is None and self.cells:
                raise ValueError(
                    f"with `cells: true`, `{where}claims` must name the column that counts each "
                    f"cell's {self.count}."
                )
            if benefit.claims is None and self.count == "claims":
                raise ValueError(
                    f"`{where}cost` needs `{where}claims`, the column with the number of claims. "
                    "Without one, set `count: users`."
                )
        costs = [benefit.cost for benefit in self.outcome_columns.values()]
        if twice := _repeated(costs):
            raise ValueError(f"two benefits name the cost column {twice!r}: it would count twice.")
        return self

    @property
    def outcome_columns(self) -> dict[str, Benefit]:
        """The member table's claims and cost columns by benefit; empty with a claims file."""
        if self.cost:
            return {"total": Benefit(claims=self.claims, cost=self.cost)}
        return self.benefits or {}

    @model_validator(mode="after")
    def _check_claims_files(self) -> Self:
        files = self.claims_files
        if files and not self.member:
            raise ValueError("`claims_file` needs `member`, the column or columns that join them.")
        if any(file.member is not None and len(file.member) != len(self.member) for file in files):
            raise ValueError("`claims_file.member` must name as many columns as `member`.")
        if any(file.period for file in files) and not self.period:
            raise ValueError("`claims_file.period` needs `period`, the members' period column.")
        if len({file.benefit is None for file in files}) > 1:
            raise ValueError("give `benefit` for every claims file, or for none.")
        named = [f"{file.path}: {file.cost}" for file in files if isinstance(file.path, str | list)]
        if len(set(named)) < len(named):
            raise ValueError("`claims_file` lists the same amounts twice: they would count twice.")
        if files and self.cells and self.count == "users":
            raise ValueError("a claims file cannot count the users of a cell: drop `count: users`.")
        return self

    @model_validator(mode="after")
    def _check_periods(self) -> Self:
        if self.cut and not self.period:
            raise ValueError(
                f"`exposure.cut` makes periods: name them, as in `period: {self.cut}`."
            )
        if self.index is not None and not self.period:
            raise ValueError("`index` needs `period`, the column that says when a cost arose.")
        if isinstance(self.exposure, Snapshots) and not self.member:
            raise ValueError("monthly snapshots need `member`, to add up each member's months.")
        dated = self.period or isinstance(self.exposure, CoverDates | Snapshots)
        for name, factor in self.factors.items():
            if factor.born and factor.at is None and not dated:
                raise ValueError(
                    f"factors.{name} needs a day on which to take the age: add `at: 2024-01-01`, "
                    "or give `period` or dates of cover."
                )
        return self

    @model_validator(mode="after")
    def _check_factors(self) -> Self:
        if twice := _repeated(list(self.variables)) or _repeated(list(self.controls)):
            raise ValueError(f"{twice!r} is named twice in `factors` and `controls`: keep one.")
        if twice := _repeated(list(self.member)):
            raise ValueError(f"`member` names {twice!r} twice.")
        outcomes = {
            column.strip().casefold()
            for benefit in self.outcome_columns.values()
            for column in (benefit.claims, benefit.cost)
            if column
        }
        for name in (*self.factors, *self.controls):
            if name.strip().casefold() in outcomes:
                raise ValueError(
                    f"{name!r} is an outcome, unknown when a member is priced: it cannot be a "
                    "factor or a control."
                )
        if self.cells and self.cap is not None:
            raise ValueError("`cap` limits one member's cost: it cannot apply with `cells: true`.")
        return self


def _positive(value: Any, expected: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or not 0 < number < math.inf:
        raise ValueError(f"give {expected}, not {value!r}.")
    return number


def _repeated(names: list[str]) -> str | None:
    """The first name that repeats, as the reader matches headers: without case or spaces."""
    keys = [name.strip().casefold() for name in names]
    return next((name for i, name in enumerate(names) if keys[i] in keys[:i]), None)
