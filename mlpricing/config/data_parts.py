"""The sections inside `data`: factors, exposure, benefits, joined tables and the cap."""

import datetime
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    FiniteFloat,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from mlpricing.config.base import Level, Section, Source, names_database
from mlpricing.config.reading import ReadOptions
from mlpricing.errors import nearest

# A header such as 2020 is a number to YAML.
ColumnName = Annotated[Level, Field(min_length=1)]
PeriodUnit = Literal["year", "quarter", "month"]
FactorKind = Literal["numeric", "categorical", "bands"]
_SOURCE: TypeAdapter[Any] = TypeAdapter(Source)


def _one_or_several(given: Any) -> Any:
    if not isinstance(given, list | tuple):
        return TypeAdapter(ColumnName).validate_python(given)
    if not given:
        raise ValueError("the list of columns is empty.")
    return TypeAdapter(tuple[ColumnName, ...]).validate_python(given)


def _files(given: Any) -> Any:
    if not isinstance(given, dict) or names_database(given):
        return _SOURCE.validate_python(given)
    if not given or any(
        hasattr(each, "columns") or names_database(each) for each in given.values()
    ):
        raise ValueError("name a file for each period, as in {2023: a.csv, 2024: b.csv}.")
    return TypeAdapter(dict[Level, Source]).validate_python(given)


def _files_text(files: Any) -> Any:
    if isinstance(files, dict):
        return {period: _files_text(source) for period, source in files.items()}
    return _SOURCE.dump_python(files, mode="json")


ColumnNames = Annotated[str | tuple[str, ...], BeforeValidator(_one_or_several)]
"""A column, or a list of them. `listed` gives a tuple in either case."""

Files = Annotated[
    Any,
    PlainValidator(_files),
    PlainSerializer(_files_text, when_used="json"),
    WithJsonSchema({"type": "path, glob, list, one of these for each period, or database"}),
]
"""A source, or a dict with one for each period."""


def listed(columns: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (columns,) if isinstance(columns, str) else columns or ()


class FactorSpec(Section):
    """One factor. The words `numeric` and `categorical` stand for `{kind: ...}`."""

    kind: FactorKind = Field(
        description="`numeric`, `categorical` or `bands`. It follows from `bands` or `born`."
    )
    bands: tuple[FiniteFloat, ...] | None = Field(
        None, description="The rising lower edges of the bands. The last band is open."
    )
    born: ColumnName | None = Field(
        None, description="A column of birth dates. The factor is the age in completed years."
    )
    at: datetime.date | None = Field(
        None,
        description="The day on which age is taken. Default: the first day of the row's cover "
        "or period.",
    )

    @model_validator(mode="before")
    @classmethod
    def _infer_kind(cls, value: Any) -> Any:
        if isinstance(value, str):
            if value not in ("numeric", "categorical"):
                raise ValueError(
                    f"a factor is numeric, categorical or {{bands: [...]}}, not {value!r}."
                    + nearest(value, ["numeric", "categorical"])
                )
            return {"kind": value}
        if isinstance(value, dict):
            return {"kind": "numeric" if value.get("bands") is None else "bands", **value}
        if isinstance(value, cls):
            return value
        raise ValueError("a factor is numeric, categorical or {bands: [...]}.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.kind == "bands") != (self.bands is not None):
            raise ValueError("write a banded factor as {bands: [0, 18, 65]}, with no other kind.")
        if self.bands is not None:
            if not self.bands:
                raise ValueError("bands needs at least one edge, as in [0, 18, 65].")
            if any(low >= high for low, high in pairwise(self.bands)):
                raise ValueError("the edges of bands must rise, as in [0, 18, 65].")
        if self.born is not None and self.kind == "categorical":
            raise ValueError("an age from `born` is numeric or has bands; it is not categorical.")
        if self.at is not None and self.born is None:
            raise ValueError("`at` is the day on which an age is taken: it needs `born`.")
        return self


class CoverDates(Section):
    """Exposure as days of cover / 365.25."""

    start: ColumnName = Field(description="The column with the first day of cover.")
    end: ColumnName = Field(
        description="The column with the end of cover. Empty, or 2099 and later: still in force."
    )
    inclusive: bool | Literal["month", "year"] = Field(
        False,
        description="Whether the end day is itself covered; or `month` or `year`, where cover "
        "lasts through the whole of the one that `end` names.",
    )
    cut: PeriodUnit | None = Field(
        None,
        description="Cut cover at the boundaries of each `year`, `quarter` or `month`. "
        "`data.period` names the periods that this makes.",
    )
    since: datetime.date | None = Field(
        None, description="The first day of the study. Earlier cover and claims are set aside."
    )
    until: datetime.date | None = Field(
        None,
        description="The last day of the study. Cover still in force ends here; later cover and "
        "claims are set aside.",
    )
    prorate: bool | None = Field(
        None,
        description="For cost without dates on a row that the study trims: `true` keeps the "
        "study's share of it, and `false` says that it is all the study's.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_study(self.since, self.until)
        return self


def check_study(since: datetime.date | None, until: datetime.date | None) -> None:
    if since and until and until < since:
        raise ValueError(f"until ({until}) is before since ({since}).")


class Snapshots(Section):
    """Exposure from monthly membership snapshots: each row is a twelfth of a year."""

    month: ColumnName = Field(description="The column with the snapshot's month, or a day in it.")
    cut: PeriodUnit | None = Field(
        None,
        description="Group the months by `year`, `quarter` or `month`. `data.period` names the "
        "periods that this makes.",
    )


class MemberMonths(Section):
    """Exposure from a count of months: twelve are a year."""

    months: ColumnName = Field(description="The column with the number of months of cover.")


class Benefit(Section):
    """The columns of one benefit in the member table."""

    claims: ColumnNames | None = Field(
        None, description="The column with the number of claims, or a list of them to add up."
    )
    cost: ColumnNames = Field(description="The column with their cost, or a list to add up.")


class Join(Section):
    """A table with further columns of the members."""

    path: Files = Field(description="A file, a glob or a list, one for each period, or a database.")
    key: ColumnNames | dict[ColumnName, ColumnName] = Field(
        description="The column, or columns, that both tables have; or a mapping from our names "
        "to this table's."
    )
    optional: bool = Field(
        False, description="Keep the rows that find no match, with these columns empty."
    )
    format: ReadOptions | None = Field(None, description="Settles what the file leaves ambiguous.")

    @property
    def names(self) -> dict[str, str]:
        """The table's name for each of our columns in the key."""
        return self.key if isinstance(self.key, dict) else {name: name for name in listed(self.key)}

    @field_validator("key", mode="wrap")
    @classmethod
    def _pick_key(cls, given: Any, _: Any) -> Any:
        if not isinstance(given, dict):
            return _one_or_several(given)
        if not given:
            raise ValueError("the mapping of columns is empty.")
        return TypeAdapter(dict[ColumnName, ColumnName]).validate_python(given)


class CapQuantile(Section):
    """A cap taken from the training rows."""

    quantile: float = Field(gt=0, lt=1, description="The quantile of cost at which to cap.")
