"""The `tuning` key of an experiment."""

from pydantic import Field

from mlpricing import limits
from mlpricing.config.base import Section


class Tuning(Section):
    """The search budget of each model."""

    trials: int = Field(25, ge=1, le=limits.TRIALS, description="Optuna trials for each model.")
    timeout: float | None = Field(
        None,
        gt=0,
        description="Seconds after which a model's search starts no more trials. "
        "The result then depends on the machine's speed.",
    )
    storage: str | None = Field(
        None, description="A database URI in which Optuna also keeps the studies."
    )
