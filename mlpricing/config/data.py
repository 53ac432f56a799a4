"""The `data` key of a pricing experiment."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self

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
    Join,
    MemberMonths,
    Snapshots,
    listed,
)
from mlpricing.config.derive import Derived, check_derive, inputs_of
from mlpricing.config.history import HistorySection
from mlpricing.config.reading import ReadOptions
from mlpricing.config.where import Where
from mlpricing.scoring.values.headers import Column

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class DataSection(Section):
    """The member table, where its claims are, and which columns are factors."""

    path: Files = Field(
        description="The member table: a file, a folder, a glob or a list of them, one of these "
        "for each period, or `{database, table}` or `{database, query}`."
    )
    format: ReadOptions | None = Field(None, description="Settles what the file leaves ambiguous.")
    join: tuple[Join, ...] = Field(
        (), description="Tables with further columns, each with one row for each value of its key."
    )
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
    derive: dict[ColumnName, Derived] = Field(
        {},
        description="Columns to make from others, each by an expression, a `{lookup}` table or a "
        "`{function}`. A saved model makes them too.",
    )
    factors: dict[ColumnName, FactorSpec] = Field(
        min_length=1,
        description="Each factor's column: `numeric`, `categorical`, `{bands: [...]}` or "
        "`{born: column}`.",
    )
    segments: tuple[ColumnName, ...] | dict[ColumnName, FactorSpec] = Field(
        (),
        description="Columns to report and monitor by: a list, or each with its kind or bands. "
        "They move no price, and a quote does not need them.",
    )
    count: Literal["claims", "users"] = Field(
        "claims",
        description="`users` counts members with any claim or cost, not their claims. It is the "
        "default where no column counts claims.",
    )
    where: Where = Field(
        None, description="Price only the rows in which each column has these values, or a range."
    )
    known_until: Level | None = Field(
        None,
        description="The last period, or day, that is known. Later rows, cover, care and payments "
        "are set aside.",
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
    def sources(self) -> dict[str, Any]:
        """The `path` of the member table, and of each table that is read with it, by key."""
        sources = {"data.path": self.path}
        sources |= {f"data.join.{place}.path": join.path for place, join in enumerate(self.join)}
        codes = self.history.codes if self.history else None
        if codes and codes.path is not None:
            sources["data.history.codes.path"] = codes.path
        if codes and codes.groups:
            sources["data.history.codes.groups.path"] = codes.groups.path
        if isinstance(self.claims_file, ClaimsFile):
            return sources | {"data.claims_file.path": self.claims_file.path}
        for place, file in enumerate(self.claims_files):
            sources[f"data.claims_file.{place}.path"] = file.path
        return sources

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
    def read_variables(self) -> dict[str, FactorSpec]:
        """The `variables` that the member table holds: all but those under `derive`."""
        return {name: spec for name, spec in self.variables.items() if name not in self.derive}

    @property
    def segment_specs(self) -> dict[str, FactorSpec | None]:
        """Each segment's kind, or None where its values are to tell it."""
        if isinstance(self.segments, dict):
            return dict(self.segments)
        return dict.fromkeys(self.segments)

    @property
    def segment_columns(self) -> tuple[Column, ...]:
        """What to read for the segments. One may name a factor that is made, and is no column."""
        return tuple(
            Column(
                name,
                "number" if spec and spec.kind != "categorical" else "text",
                required=self.history is None and name not in self.derive,
            )
            for name, spec in self.segment_specs.items()
        )

    @property
    def outcome_columns(self) -> dict[str, Benefit]:
        """The member table's claims and cost columns by benefit; empty with a claims file."""
        if self.cost:
            return {"total": Benefit(claims=self.claims, cost=self.cost)}
        return self.benefits or {}

    def column_clash(self, column_of: Callable[[str], str]) -> str | None:
        """Say which column has two roles that exclude each other, if one has.

        `column_of` gives the column that a name stands for, which only an open file can tell.
        """
        costs = [name for each in self.outcome_columns.values() for name in listed(each.cost)]
        if twice := _repeated(costs, column_of):
            return f"the cost column {twice!r} is named twice: it would count twice."
        outcomes = set(map(column_of, costs))
        for name, benefit in self.outcome_columns.items():
            where = f"benefits.{name}." if self.benefits else ""
            if twice := _repeated(listed(benefit.claims), column_of):
                return f"`{where}claims` names {twice!r} twice: it would count twice."
            outcomes.update(map(column_of, listed(benefit.claims)))
        for name in self.variables:
            if column_of(name) in outcomes:
                return (
                    f"{name!r} is an outcome, unknown when a member is priced: it cannot be a "
                    "factor or a control."
                )
        for name, column in inputs_of(self.derive):
            if column_of(column) in outcomes:
                return (
                    f"derive.{name} reads the outcome {column!r}, which is unknown when a member "
                    "is priced."
                )
        for name in self.segments:
            if column_of(name) in outcomes:
                return f"{name!r} is an outcome: no price can be judged by it in `segments`."
        if self.weight and column_of(self.weight) in {*outcomes, *map(column_of, self.variables)}:
            return f"{self.weight!r} is the `weight`: it cannot be a factor or an outcome too."
        return None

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

    @field_validator("segments", mode="before")
    @classmethod
    def _pick_segments(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            names = TypeAdapter(tuple[ColumnName, ...]).validate_python(cls._one_or_many(value))
            if twice := _repeated(names):
                raise ValueError(f"{twice!r} is named twice.")
            return names
        specs = TypeAdapter(dict[ColumnName, FactorSpec]).validate_python(value)
        if any(spec.born for spec in specs.values()):
            raise ValueError("a segment takes no `born`: make the age a factor, and name it here.")
        return specs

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

    @field_validator("join", mode="before")
    @classmethod
    def _one_join_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, dict | Join) else value or ()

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
        if clash := self.column_clash(_folded):
            raise ValueError(clash)
        return self

    @model_validator(mode="after")
    def _check_claims_files(self) -> Self:
        files = self.claims_files
        if files and not self.member:
            raise ValueError("`claims_file` needs `member`, the column or columns that join them.")
        if any(file.member is not None and len(file.member) != len(self.member) for file in files):
            raise ValueError("`claims_file.member` must name as many columns as `member`.")
        if any(file.period for file in files) and not self.period:
            raise ValueError("`claims_file.period` needs `period`, the members' period column.")
        if self.has_cover and any(file.since or file.until for file in files):
            raise ValueError(
                "`claims_file.since` and `until` would leave cover without its claims. Bound both "
                "with `exposure.since` and `until`, or with `where`."
            )
        named = [
            f"{file.path}: {cost}"
            for file in files
            for cost in listed(file.cost)
            if isinstance(file.path, str | list | dict)
        ]
        if len(set(named)) < len(named):
            raise ValueError("`claims_file` lists the same amounts twice: they would count twice.")
        if files and isinstance(self.exposure, CoverDates) and self.exposure.prorate:
            raise ValueError("`exposure.prorate` is for a row's own cost: name `claims_file.date`.")
        if files and self.cells and self.count == "users":
            raise ValueError("a claims file cannot count the users of a cell: drop `count: users`.")
        return self

    @model_validator(mode="after")
    def _check_periods(self) -> Self:
        if self.cut and not self.period:
            raise ValueError(
                f"`exposure.cut` makes periods: name them, as in `period: {self.cut}`."
            )
        if any(isinstance(path, dict) for path in self.sources.values()) and not self.period:
            raise ValueError("a `path` for each period needs `period`, a name such as `year`.")
        if self.year_starts and (not self.period or self.cut not in (None, "year")):
            raise ValueError("`year_starts` needs `period`, with years such as 2019/20.")
        if self.index is not None and not self.period:
            raise ValueError("`index` needs `period`, the column that says when a cost arose.")
        if isinstance(self.exposure, Snapshots) and not self.member:
            raise ValueError("monthly snapshots need `member`, to add up each member's months.")
        dated = self.period or self.has_cover
        if self.merge_overlaps and not (self.member and (dated or self.claims_files)):
            raise ValueError("`merge_overlaps` needs `member`, and `period` or dates of cover.")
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
        check_derive(self.derive, self.member)
        if self.cells and self.cap is not None:
            raise ValueError("`cap` limits one member's cost: it cannot apply with `cells: true`.")
        return self

    @model_validator(mode="after")
    def _check_history(self) -> Self:
        if self.history is None:
            return self
        files = self.claims_files
        if self.cells:
            raise ValueError("`history` is one member's past: it cannot apply with `cells: true`.")
        if not self.member or not self.period:
            raise ValueError("`history` needs `member` and `period`, to find the earlier rows.")
        if self.history.codes and not files and self.history.codes.path is None:
            raise ValueError("`history.codes` needs `claims_file`, whose lines hold the codes.")
        if self.history.lag.months and not (files and all(file.date for file in files)):
            raise ValueError("`history.lag.months` needs `claims_file.date`, the day of care.")
        return self


def _folded(name: str) -> str:
    return name.strip().casefold()


def _repeated(names: Sequence[str], column_of: Callable[[str], str] = _folded) -> str | None:
    """Find the first name that stands for the same column as an earlier one."""
    keys = [column_of(name) for name in names]
    return next((name for i, name in enumerate(names) if keys[i] in keys[:i]), None)


def _positive(value: Any, expected: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or not 0 < number < math.inf:
        raise ValueError(f"give {expected}, not {value!r}.")
    return number
