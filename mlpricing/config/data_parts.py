"""The sections inside `data`: factors, exposure, benefits, claims files and the cap."""

import datetime
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from mlpricing.config.base import Level, Section, Source
from mlpricing.config.reading import ReadOptions
from mlpricing.errors import nearest

# A header such as 2020 is a number to YAML.
ColumnName = Annotated[Level, Field(min_length=1)]
PeriodUnit = Literal["year", "quarter", "month"]
FactorKind = Literal["numeric", "categorical", "bands"]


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
    inclusive: bool = Field(False, description="Whether the end day is itself covered.")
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.since and self.until and self.until < self.since:
            raise ValueError(f"until ({self.until}) is before since ({self.since}).")
        return self


class Snapshots(Section):
    """Exposure from monthly membership snapshots: each row is a twelfth of a year."""

    month: ColumnName = Field(description="The column with the snapshot's month, or a day in it.")
    cut: PeriodUnit | None = Field(
        None,
        description="Group the months by `year`, `quarter` or `month`. `data.period` names the "
        "periods that this makes.",
    )


class Benefit(Section):
    """The columns of one benefit in the member table."""

    claims: ColumnName | None = Field(
        None, description="The column with the number of claims. Optional with `count: users`."
    )
    cost: ColumnName = Field(description="The column with their cost.")


class ClaimsFile(Section):
    """A table with one line per payment. It carries the `member` columns."""

    path: Source = Field(description="A file, a glob or a list of them.")
    cost: ColumnName = Field(description="The column with the amount; a refund is negative.")
    id: ColumnName | None = Field(
        None, description="The column that joins a member's lines into one claim."
    )
    date: ColumnName | None = Field(None, description="The column with the day of care.")
    benefit: ColumnName | None = Field(
        None, description="The column with the benefit. Each is priced apart, then summed."
    )
    member: tuple[ColumnName, ...] | None = Field(
        None, description="The member columns, where their names differ from `data.member`."
    )
    period: ColumnName | None = Field(
        None, description="The period column, where its name differs from `data.period`."
    )
    keep_duplicates: bool = Field(
        False,
        description="Keep lines that repeat another's member, id, date, benefit and amount.",
    )
    format: ReadOptions | None = Field(None, description="Settles what the file leaves ambiguous.")

    @model_validator(mode="before")
    @classmethod
    def _list_member(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError("name the file and its amounts: {path: claims.csv, cost: amount}.")
        if isinstance(value, dict) and isinstance(value.get("member"), str | int):
            return {**value, "member": [value["member"]]}
        return value


class CapQuantile(Section):
    """A cap taken from the training rows."""

    quantile: float = Field(gt=0, lt=1, description="The quantile of cost at which to cap.")
