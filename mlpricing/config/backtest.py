"""The `backtest` key of a pricing experiment."""

from typing import Any

from pydantic import Field, model_validator

from mlpricing import limits
from mlpricing.config.base import Section


class PricingBacktest(Section):
    """Past periods, each priced from what was known before it. A number stands for `origins`."""

    origins: int = Field(
        3, ge=1, le=limits.ORIGINS, description="How many of the last periods are priced."
    )
    ahead: int = Field(
        1, ge=1, description="How many periods before each one its prices would have been set."
    )

    @model_validator(mode="before")
    @classmethod
    def _from_a_number(cls, given: Any) -> Any:
        if given is True:
            return {}
        return {"origins": given} if type(given) is int else given
