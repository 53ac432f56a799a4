"""The keys that experiments of every task share."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    StrictInt,
    ValidationError,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from mlpricing.config.base import Section
from mlpricing.config.instances import Instance, default_label, given_params, name_and_params
from mlpricing.config.tags import Tags
from mlpricing.config.tuning import Tuning
from mlpricing.scoring.built_in import BUILT_IN

_LABEL = re.compile(r"\w([\w .+-]{0,62}\w)?")


class Range(Section):
    """The values of a parameter that tuning may try. Two whole bounds mean whole numbers."""

    low: StrictInt | float = Field(description="The least value.")
    high: StrictInt | float = Field(description="The greatest value.")
    log: bool = Field(False, description="Draw evenly on the log scale.")
    step: StrictInt | float | None = Field(None, description="The distance between values.")

    @model_validator(mode="after")
    def _can_be_drawn(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low ({self.low:g}) is above high ({self.high:g})")
        if self.log and (self.low <= 0 or self.step):
            raise ValueError("`log` needs a `low` above 0, and no `step`")
        if self.step is not None and self.step <= 0:
            raise ValueError("`step` must be above 0")
        return self


def _searched(given: Any) -> Range | list[Any]:
    if isinstance(given, Range | dict):
        return Range.model_validate(given)
    if not isinstance(given, list | tuple) or not given:
        raise ValueError("give {low: ..., high: ...}, or a list of choices")
    if not all(isinstance(choice, str | int | float | None) for choice in given):
        raise ValueError("each choice must be a number, text, true, false or null")
    return list(given)


_Searched = Annotated[
    Range | list[Any],
    PlainValidator(_searched),
    PlainSerializer(lambda of: of.model_dump() if isinstance(of, Range) else of),
    WithJsonSchema({"type": "range or list"}),
]
Search = dict[str, Range | list[Any]]
# Plain `str` would lose the estimator of an Instance.
_Name = Annotated[
    str,
    PlainValidator(lambda name: name),
    PlainSerializer(lambda name: "".join(name), when_used="json"),
    WithJsonSchema({"type": "string"}),
]


class ModelSpec(Section):
    """One model of the sweep. A bare name stands for `{estimator: name}`."""

    estimator: _Name = Field(
        description="A built-in name, an entry point, or `module:Class` of a plug-in or of any "
        "scikit-learn regressor. From Python, also the estimator itself."
    )
    label: str = Field(
        "", description="Names the model's folder and MLflow run. Default: the estimator's name."
    )
    params: dict[str, Any] = Field({}, description="Parameters that tuning leaves as given.")
    tune: bool = Field(True, description="Whether Optuna searches the other parameters.")
    search: dict[str, _Searched] = Field(
        {},
        description="For each parameter, `{low, high, log, step}` or a list of choices. "
        "It is laid over the estimator's own search space.",
    )
    factors: list[str] | None = Field(
        None,
        min_length=1,
        description="The factors that a pricing model may use; `*` stands for any characters. "
        "Controls are always kept. Default: all.",
    )
    input: Literal["numbers", "categories", "raw"] | None = Field(
        None,
        description="What an outside regressor gets, with numbers as they were read: `numbers` (a "
        "0/1 column for each level), `categories` (pandas categories) or `raw` (text as read). "
        "Default: binned numbers, and categories only if it holds an encoder.",
    )
    own_factors: list[str] = Field(
        [],
        description="Those of `data.factors` that other models get only by naming them in their "
        "`factors`. A `column` model's column is entered in both, unless it is a factor already.",
    )

    @property
    def column_read(self) -> str | None:
        """The column that a built-in estimator prices by, where a parameter names one."""
        parameter = BUILT_IN[self.estimator].reads if self.estimator in BUILT_IN else None
        name = self.params.get(parameter) if parameter else None
        return name if isinstance(name, str) and name else None

    @property
    def fixed(self) -> set[str]:
        """The parameters that the user chose, in `params` or on the estimator itself."""
        own = given_params(self.estimator.estimator) if isinstance(self.estimator, Instance) else {}
        return {*self.params, *own} - set(self.search)

    @model_validator(mode="before")
    @classmethod
    def _named_and_labelled(cls, given: Any) -> Any:
        if isinstance(given, str) or hasattr(given, "get_params"):
            given = {"estimator": given}
        if not isinstance(given, dict) or "estimator" not in given:
            return given
        if not isinstance(given["estimator"], str):
            name, own = name_and_params(given["estimator"])
            own = {key: of for key, of in own.items() if key not in (given.get("search") or ())}
            given = given | {"estimator": name, "params": own | dict(given.get("params") or {})}
        return {"label": default_label(given["estimator"])} | given

    @model_validator(mode="after")
    def _search_can_run(self) -> Self:
        if self.search and not self.tune:
            raise ValueError("`search` needs `tune: true`")
        if both := [name for name in self.search if name in self.params]:
            raise ValueError(f"{both[0]!r} stands in both `params` and `search`")
        return self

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
    tags: Tags = Field({}, description="Labels for the run and its models in MLflow.")
    report: bool = Field(
        True, description="Whether to write the report, its charts and the workbook."
    )

    @property
    def own_factors(self) -> set[str]:
        """The factors that only some models get."""
        return {name for model in self.models for name in model.own_factors}

    @model_validator(mode="before")
    @classmethod
    def _with_columns_read(cls, given: Any) -> Any:
        """Make a factor of each column that a model prices by, so that every route reads it."""
        if not isinstance(given, dict) or not isinstance(given.get("models"), list | tuple):
            return given
        data = given.get("data")
        if not isinstance(data, dict) or not isinstance(data.get("factors"), dict):
            return given
        factors = dict(data["factors"])
        models = list(given["models"])
        for place, model in enumerate(models):
            try:
                spec = ModelSpec.model_validate(model)
            except ValidationError:
                # The field's own check names the fault, with its place.
                continue
            if (name := spec.column_read) and name not in data["factors"]:
                factors[name] = "numeric"
                models[place] = spec.model_copy(update={"own_factors": [name]})
        return given | {"models": models, "data": data | {"factors": factors}}

    @field_validator("name")
    @classmethod
    def _fit_for_a_uri(cls, name: str) -> str:
        if not name.strip() or len(name) > 200 or re.search(r"[/\\:@%?#\x00-\x1f]", name):
            raise ValueError("give up to 200 characters, without / \\ : @ % ? or #")
        return name

    @model_validator(mode="after")
    def _distinct_and_suitable(self) -> Self:
        labels = [model.label.casefold() for model in self.models]
        for model in self.models:
            for key in ("factors", "input", "own_factors"):
                if getattr(model, key) and self.task != "pricing":
                    raise ValueError(f"models: {model.label}: only a pricing model has `{key}`")
            if labels.count(model.label.casefold()) > 1:
                raise ValueError(f"two models are labelled {model.label!r}: give each a `label`")
        return self
