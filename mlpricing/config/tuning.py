"""The `tuning` key of an experiment."""

import re
from typing import Any, ClassVar, Self

from pydantic import Field, field_validator, model_validator

from mlpricing import limits
from mlpricing.config.base import Section
from mlpricing.errors import nearest


class Algorithm(Section):
    """One of Optuna's classes. A bare name stands for `{name: NAME}`."""

    # The end of the classes' names, and the rest of each.
    family: ClassVar[str]
    members: ClassVar[tuple[str, ...]]

    name: str = Field(description="Its class in Optuna, or the first part of that in any case.")
    params: dict[str, Any] = Field({}, description="Arguments of that class.")

    @property
    def class_name(self) -> str:
        return {member.lower(): member for member in self.members}[self.name] + self.family

    @model_validator(mode="before")
    @classmethod
    def _named(cls, given: Any) -> Any:
        if not isinstance(given, str | dict | Algorithm):
            raise ValueError("give a name, or {name: ..., params: {...}}")
        return {"name": given} if isinstance(given, str) else given

    @field_validator("name")
    @classmethod
    def _known(cls, name: str) -> str:
        known = [member.lower() for member in cls.members]
        short = re.sub(r"[-_ ]", "", name).lower().removesuffix(cls.family.lower())
        short = {"none": "nop"}.get(short, short)
        if short not in known:
            hint = nearest(short, known) or f" Use one of {', '.join(known)}."
            raise ValueError(f"unknown {cls.family.lower()} {name!r}.{hint}")
        return short


class Sampler(Algorithm):
    """What draws each trial's parameters."""

    family = "Sampler"
    members = ("TPE", "Random", "QMC", "GP", "CmaEs", "NSGAII", "NSGAIII", "Grid", "BruteForce")


class Pruner(Algorithm):
    """What stops a trial before its last fold."""

    family = "Pruner"
    members = (
        "Nop",
        "Median",
        "Percentile",
        "SuccessiveHalving",
        "Hyperband",
        "Wilcoxon",
        "Threshold",
        "Patient",
    )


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
    study: str | None = Field(
        None,
        min_length=1,
        max_length=200,
        description="Names the studies in `storage`, as `STUDY/LABEL`. A later run with this name "
        "continues them until they have `trials` trials.",
    )
    sampler: Sampler | None = Field(
        None,
        description="`tpe`, the default, `random`, `qmc`, `gp`, `grid` or another of Optuna's.",
    )
    pruner: Pruner | None = Field(
        None,
        description="`none`, `median`, `hyperband` or another of Optuna's, asked after each fold. "
        "By default a trial stops after its first fold unless it is among the best 35% there.",
    )
    batch: int = Field(
        4,
        ge=1,
        le=limits.TRIALS,
        description="Trials that are drawn together and run side by side. Raise it for a cluster.",
    )

    @model_validator(mode="after")
    def _study_is_stored(self) -> Self:
        if self.study and not self.storage:
            raise ValueError("`study` needs `storage`, such as sqlite:///studies.db")
        return self
