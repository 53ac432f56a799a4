"""The keys that experiments of every task share."""

import re
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from mlpricing.config.base import Section
from mlpricing.config.tuning import Tuning

_LABEL = re.compile(r"\w([\w .+-]{0,62}\w)?")


class ModelSpec(Section):
    """One model of the sweep. A bare name stands for `{estimator: name}`."""

    estimator: str = Field(description="A built-in name, an entry point, or `module:Class`.")
    label: str = Field(
        "", description="Names the model's folder and MLflow run. Default: the estimator's name."
    )
    params: dict[str, Any] = Field({}, description="Parameters that tuning leaves as given.")
    tune: bool = Field(True, description="Whether Optuna searches the other parameters.")

    @model_validator(mode="before")
    @classmethod
    def _labelled(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = {"estimator": given}
        if isinstance(given, dict) and "label" not in given and "estimator" in given:
            return {**given, "label": str(given["estimator"]).rpartition(":")[2]}
        return given

    @field_validator("label")
    @classmethod
    def _fit_for_a_folder(cls, label: str) -> str:
        if not _LABEL.fullmatch(label):
            raise ValueError(
                f"{label!r} cannot name a folder: use up to 64 letters, digits, spaces and _ . + -"
            )
        return label


class Experiment(Section):
    """An experiment of any task."""

    name: str = Field(description="The MLflow experiment and the registered model.")
    task: str = Field("pricing", description="`pricing`, `forecast` or `shock`.")
    seed: int = Field(0, ge=0, lt=2**31, description="Fixes the split, the folds and every search.")
    tuning: Tuning = Field(Tuning(), description="The search budget of each model.")
    models: list[ModelSpec] = Field([], description="The models to compare.")

    @field_validator("name")
    @classmethod
    def _fit_for_a_uri(cls, name: str) -> str:
        if not name.strip() or len(name) > 200 or re.search(r"[/\\:@%?#\x00-\x1f]", name):
            raise ValueError("give up to 200 characters, without / \\ : @ % ? or #")
        return name

    @model_validator(mode="after")
    def _distinct_labels(self) -> Self:
        labels = [model.label.casefold() for model in self.models]
        for model in self.models:
            if labels.count(model.label.casefold()) > 1:
                raise ValueError(f"two models are labelled {model.label!r}: give each a `label`")
        return self
