"""The `data.history` key: which of a member's past becomes factors."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from mlpricing.config.base import Section, Source
from mlpricing.config.data_parts import ColumnName, Files
from mlpricing.config.reading import ReadOptions

ColumnKind = Literal["auto", "numeric", "categorical", "amount"]


class CodeGroups(Section):
    """A table that groups codes. A code belongs to the groups of its longest listed prefix."""

    path: Source = Field(description="The table, with a row for each code or prefix of codes.")
    code: ColumnName = Field("code", description="Its column with the code or prefix.")
    group: ColumnName = Field("group", description="Its column with the name of the group.")
    format: ReadOptions | None = Field(None, description="Settles what the file leaves ambiguous.")

    @model_validator(mode="before")
    @classmethod
    def _name_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value


class DiagnosisCodes(Section):
    """Codes on earlier claim lines, or in a table of their own. Each makes a factor of 0 or 1."""

    column: tuple[ColumnName, ...] = Field(
        min_length=1,
        description="The column with the codes, or a list of them. A cell may hold several.",
    )
    length: int | None = Field(
        None, ge=1, description="Keep this many first characters. Default: the whole code."
    )
    top: int = Field(
        20, ge=1, description="How many codes become factors, if there are no `groups`."
    )
    groups: CodeGroups | None = Field(
        None, description="Your own grouping. Each group becomes a factor, in place of the codes."
    )
    path: Files | None = Field(
        None, description="A table with the codes, in place of the claims files' lines."
    )
    date: ColumnName | None = Field(
        None, description="Its column with the day on which a code became known."
    )
    period: ColumnName | None = Field(
        None, description="Its period column, where the name differs from `data.period`."
    )
    member: tuple[ColumnName, ...] | None = Field(
        None, description="Its member columns, where their names differ from `data.member`."
    )
    format: ReadOptions | None = Field(None, description="Settles what the file leaves ambiguous.")

    @field_validator("column", "member", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("date", "period", "member", "format"):
            if getattr(self, key) and self.path is None:
                raise ValueError(f"`{key}` describes a table of codes: name it under `path`.")
        if self.groups and self.length:
            raise ValueError("give `groups` or `length`, not both: groups match prefixes already.")
        return self


class HistoryLag(Section):
    """How long before its period a price is set. A plain number counts periods."""

    periods: int = Field(0, ge=0, le=100, description="Whole periods that history leaves out.")
    months: int = Field(
        0, ge=0, le=120, description="Months that it leaves out. It needs claims with a `date`."
    )

    @model_validator(mode="before")
    @classmethod
    def _plain_number(cls, value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, int | dict | cls):
            raise ValueError("give a number of periods, or {months: 3}.")
        if isinstance(value, dict) and value.get("periods") and value.get("months"):
            raise ValueError("give `periods` or `months`, not both.")
        return {"periods": value} if isinstance(value, int) else value


class HistorySection(Section):
    """Factors from a member's earlier periods. `true` stands for the defaults."""

    columns: dict[ColumnName, ColumnKind] = Field(
        {},
        description="Further columns of the member table whose earlier values become factors: a "
        "list, or each with its kind. `numeric` and `categorical` take the latest value, and "
        "`amount` adds up the last period's rows.",
    )
    codes: DiagnosisCodes | None = Field(None, description="Codes of earlier claims.")
    lag: HistoryLag = Field(
        HistoryLag(), description="For prices that are set before the last period has closed."
    )
    by_benefit: bool = Field(
        True, description="Whether each benefit's claims and cost are factors beside the total's."
    )

    @field_validator("columns", mode="before")
    @classmethod
    def _list_columns(cls, value: Any) -> Any:
        listed = [value] if isinstance(value, str | int) else value
        if not isinstance(listed, list | tuple):
            return value
        if any(isinstance(name, list | dict) for name in listed):
            raise ValueError("give a list of columns, or a kind for each: {drug_cost: amount}.")
        return dict.fromkeys(listed, "auto")

    @field_validator("codes", mode="before")
    @classmethod
    def _name_column(cls, value: Any) -> Any:
        return {"column": value} if isinstance(value, str | list) else value
