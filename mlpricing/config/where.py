"""The `where` keys: which rows are priced, and which claim lines count."""

import datetime
import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, model_validator

from mlpricing.config.base import Level, Section
from mlpricing.config.data_parts import ColumnName


def _bound(given: Any) -> Any:
    if isinstance(given, datetime.date):
        return given.isoformat()[:10]
    if isinstance(given, bool | list | dict) or (isinstance(given, float) and math.isnan(given)):
        raise ValueError(f"give a number, a date or a period, not {given!r}.")
    return given


Bound = Annotated[int | float | str | None, BeforeValidator(_bound)]


class ValueRange(Section):
    """A range of numbers, dates or periods. An empty value lies in no range."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    lowest: Bound = Field(None, alias="from", description="The lowest value that is kept.")
    below: Bound = Field(None, description="Keep values below this one.")
    to: Bound = Field(None, description="The highest value that is kept, in place of `below`.")

    @property
    def bounds(self) -> dict[str, int | float | str]:
        """Each bound, by the comparison that a kept value passes."""
        given = {">=": self.lowest, "<": self.below, "<=": self.to}
        return {sign: bound for sign, bound in given.items() if bound is not None}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.bounds:
            raise ValueError("a range needs `from`, `below` or `to`, as in {from: 18, below: 65}.")
        if self.below is not None and self.to is not None:
            raise ValueError("give `below` or `to`, not both.")
        low = self.lowest
        high = self.to if self.below is None else self.below
        if (
            isinstance(low, int | float)
            and isinstance(high, int | float)
            and (low > high or low == self.below)
        ):
            raise ValueError(f"no value lies from {low} to {high}.")
        return self


def _condition(given: Any) -> Any:
    """Pick the form first, so that a mistake gets one message."""
    if isinstance(given, dict | ValueRange):
        return ValueRange.model_validate(given)
    values = list(given) if isinstance(given, list | tuple | set | frozenset | range) else [given]
    if not values:
        raise ValueError("the list of values is empty, so no row would be kept.")
    if any("\0" in value for value in values if isinstance(value, str)):
        raise ValueError("a value holds the character NUL, which no level does.")
    return TypeAdapter(tuple[Level | None, ...]).validate_python(values)


Condition = Annotated[tuple[Level | None, ...] | ValueRange, BeforeValidator(_condition)]
"""The values that a column may have, where None stands for an empty one; or a range."""


def _no_expression(given: Any) -> Any:
    if given is not None and not isinstance(given, dict):
        raise ValueError("give columns with values or a range: {site: [1, 2], age: {from: 18}}.")
    return given or None


Where = Annotated[dict[ColumnName, Condition] | None, BeforeValidator(_no_expression)]
"""A condition for each of some columns."""
