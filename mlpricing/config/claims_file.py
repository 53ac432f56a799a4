"""The `data.claims_file` key."""

import datetime
from typing import Any, Self

from pydantic import Field, model_validator

from mlpricing.config.base import Section
from mlpricing.config.data_parts import ColumnName, ColumnNames, Files, check_study
from mlpricing.config.reading import ReadOptions
from mlpricing.config.where import Where


class ClaimsFile(Section):
    """A table with one line per payment. It carries the `member` columns."""

    path: Files = Field(description="A file, a glob or a list, one for each period, or a database.")
    cost: ColumnNames = Field(
        description="The column with the amount, or a list to add up. A refund is negative."
    )
    id: ColumnNames | None = Field(
        None, description="The column, or columns, that join a member's lines into one claim."
    )
    date: ColumnName | None = Field(None, description="The column with the day of care.")
    paid: ColumnName | None = Field(
        None, description="The column with the day of payment. Recent months are then completed."
    )
    as_of: datetime.date | None = Field(
        None, description="Later payments are set aside. Default: the last day in `paid`."
    )
    since: datetime.date | None = Field(
        None, description="Earlier care is set aside. With dates of cover, use `exposure.since`."
    )
    until: datetime.date | None = Field(
        None, description="Later care is set aside. With dates of cover, use `exposure.until`."
    )
    benefit: ColumnName | None = Field(
        None, description="The column with the benefit. Each is priced apart, then summed."
    )
    benefit_name: ColumnName | None = Field(
        None, description="The benefit of all the file's lines, in place of a `benefit` column."
    )
    member: tuple[ColumnName, ...] | None = Field(
        None, description="The member columns, where their names differ from `data.member`."
    )
    period: ColumnName | None = Field(
        None, description="The period column, where its name differs from `data.period`."
    )
    where: Where = Field(
        None, description="Count only the lines in which each column has these values, or a range."
    )
    keep_duplicates: bool = Field(
        False,
        description="Keep lines that repeat another's member, id, dates, benefit and amount.",
    )
    totals: bool = Field(
        False, description="Whether every line of an `id` repeats its claim's total amount."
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        needs = {"paid": "date", "since": "date", "until": "date", "as_of": "paid", "totals": "id"}
        for key, other in needs.items():
            if getattr(self, key) and not getattr(self, other):
                raise ValueError(f"`{key}` needs `{other}`: name that column too.")
        for key, other in (("benefit", "benefit_name"), ("totals", "keep_duplicates")):
            if getattr(self, key) and getattr(self, other):
                raise ValueError(f"give `{key}` or `{other}`, not both.")
        check_study(self.since, self.until)
        return self
