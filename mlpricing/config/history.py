"""The `data.history` key: which of a member's past becomes factors."""

from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from mlpricing.config.base import Section
from mlpricing.config.data_parts import ColumnName

ColumnKind = Literal["auto", "numeric", "categorical", "amount"]


class DiagnosisCodes(Section):
    """Codes on earlier claim lines. Each of the commonest becomes a factor of 0 or 1."""

    column: tuple[ColumnName, ...] = Field(
        min_length=1, description="The claims file's column with the code, or a list of them."
    )
    length: int | None = Field(
        None, ge=1, description="Keep this many first characters. Default: the whole code."
    )
    top: int = Field(20, ge=1, description="How many of the commonest codes become factors.")

    @field_validator("column", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int) else value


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
