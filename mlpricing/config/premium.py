"""The `premium` section: from pure premium to price."""

from pydantic import Field

from mlpricing.config.base import Level, Section


class PremiumSection(Section):
    """From pure premium to price."""

    base_period: Level | None = Field(
        None, description="The period that prices start from. Default: the last in training."
    )
