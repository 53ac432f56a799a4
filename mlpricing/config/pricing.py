"""The keys of a pricing experiment."""

from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, field_validator, model_validator

from mlpricing import limits
from mlpricing.config.backtest import PricingBacktest
from mlpricing.config.base import FilePath, Level, Section
from mlpricing.config.data import DataSection
from mlpricing.config.experiment import Experiment, ModelSpec
from mlpricing.config.metric import DEFAULT_METRIC, Metric, MetricSetting, metric_of
from mlpricing.config.premium import PremiumSection
from mlpricing.config.shock import SEPARATOR
from mlpricing.errors import nearest
from mlpricing.scoring.values.headers import Column
from mlpricing.scoring.values.levels import level_text


class Split(Section):
    """Which rows are held out for the test. Give one of the three ways."""

    column: str | None = Field(None, description="A column that marks the test rows.")
    test: Level = Field("test", description="The value of `column` on test rows.")
    fraction: float | None = Field(
        None, ge=0, lt=1, description="A random share of members; 0 for none. Default: 0.2."
    )
    from_period: Level | None = Field(None, description="This period and all later ones.")

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(way is not None for way in (self.column, self.fraction, self.from_period)) > 1:
            raise ValueError("give only one of column, fraction and from_period")
        if self.column is None and self.test != "test":
            raise ValueError("`test` needs `column`")
        return self


class CrossValidation(Section):
    """How the training rows are folded."""

    folds: int = Field(5, ge=2, le=limits.FOLDS, description="The number of folds.")
    rolling: bool = Field(
        False,
        description="Hold out each of the last `folds` training periods, and fit on those before.",
    )
    repeats: int = Field(
        1, ge=1, le=limits.FOLDS, description="Score the tuned models on so many draws of folds."
    )
    column: str | None = Field(
        None, description="A column with each training row's fold, in the place of `folds`."
    )
    group: str | None = Field(
        None, description="A column whose values each stay in one fold, and one side of the split."
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.rolling and self.column is not None:
            raise ValueError("give either `rolling` or `column`")
        if self.repeats > 1 and (self.rolling or self.column is not None):
            fixed = "rolling" if self.rolling else "column"
            raise ValueError(f"`repeats` draws folds afresh, and `{fixed}` fixes them")
        return self


class Matrix(Section):
    """The pricing matrix."""

    by: list[str] = Field(
        [],
        description="Its factors; a numeric one is cut into up to ten bands. "
        "Default: the first two.",
    )


def _fraction(effect: float) -> float:
    if not -1 < effect <= 5:
        raise ValueError(
            f"an effect is a fraction above -1 and up to 5, not {effect:g}: write -0.12 for -12%"
        )
    return effect


def _flattened(levels: Any) -> Any:
    """{north: {old: f}} as {"north / old": f}."""
    if not isinstance(levels, dict):
        return levels
    flat: dict[Any, Any] = {}
    for level, given in levels.items():
        inner = _flattened(given)
        if isinstance(inner, dict):
            flat |= {f"{level_text(level)}{SEPARATOR}{level_text(k)}": f for k, f in inner.items()}
        else:
            flat[level] = inner
    return flat


Effect = Annotated[float, AfterValidator(_fraction)]


class ShockCorrection(Section):
    """Exposure becomes e·(1 + f), with f the shock's effect in the row's period."""

    experiment: FilePath | None = Field(
        None, description="A shock experiment that measures f for each period."
    )
    effects: dict[Level, Effect | dict[Level, Effect]] | None = Field(
        None,
        min_length=1,
        description="f by period, as a fraction; with `by`, by period and then by each level. "
        "A period that is not listed has none.",
    )
    by: str | Annotated[list[str], Field(min_length=1)] | None = Field(
        None,
        description="A categorical or banded factor, or a list of them. Each level, or combination "
        "of levels, takes the effect of the series, or the key of `effects`, with its name.",
    )

    @property
    def factors(self) -> list[str]:
        """The names in `by`."""
        return [self.by] if isinstance(self.by, str) else list(self.by or [])

    @field_validator("effects", mode="before")
    @classmethod
    def _levels_joined(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {period: _flattened(levels) for period, levels in given.items()}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.experiment is None) == (self.effects is None):
            raise ValueError("give either `experiment` or `effects`")
        if len(set(self.factors)) < len(self.factors):
            raise ValueError("`by` names a factor twice")
        if self.effects:
            grouped = [period for period, given in self.effects.items() if isinstance(given, dict)]
            if grouped and not self.by:
                raise ValueError(f"effects.{grouped[0]} lists levels: name their factor in `by`")
            if self.by and not grouped:
                raise ValueError("with `by`, give effects by level, as in {2020: {north: -0.12}}")
        return self


class PricingExperiment(Experiment):
    """Fit, tune and compare models of the pure premium."""

    task: Literal["pricing"] = Field("pricing", description="`pricing`, the default.")
    data: DataSection = Field(description="The members, their claims and their factors.")
    split: Split = Field(Split(), description="The test rows.")
    cv: CrossValidation = Field(CrossValidation(), description="The folds.")
    models: list[ModelSpec] = Field(
        [ModelSpec(estimator=name, label=name) for name in ("glm", "cart", "gbm")],
        description="The models to compare. A flat premium, labelled `flat`, is always added.",
    )
    metric: MetricSetting = Field(
        DEFAULT_METRIC, description="The metric that tunes and ranks the models, or your function."
    )
    incumbent: str = Field("flat", description="The label that gains are stated against.")
    matrix: Matrix = Field(Matrix(), description="The pricing matrix.")
    refit: bool = Field(
        False, description="After scoring, fit each model again on all rows, and save that."
    )
    sample: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="Use only this seeded share of members, when all of them do not fit in memory.",
    )
    min_members: int = Field(
        5,
        ge=1,
        description="No table or chart shows the actual claims or cost of fewer members than this.",
    )
    premium: PremiumSection | None = Field(None, description="From pure premium to price.")
    shock: ShockCorrection | None = Field(None, description="A shock to take out of the prices.")
    backtest: PricingBacktest | None = Field(
        None,
        description="Price past periods as they could have been priced, and compare with what "
        "they cost.",
    )

    _keyed_by_factors: bool = PrivateAttr(False)

    @property
    def keyed_by_factors(self) -> bool:
        """Whether rows without an id are known by their factors, as release 0.1.0 split them."""
        return self._keyed_by_factors

    def keying_by_factors(self) -> Self:
        """Copy the experiment, with `keyed_by_factors` set."""
        copy = self.model_copy()
        copy._keyed_by_factors = True
        return copy

    @property
    def ranking(self) -> Metric:
        """The metric that tunes and ranks the models."""
        return metric_of(self.metric)

    @property
    def incumbent_label(self) -> str:
        """The incumbent's label as the models have it: the flat premium's may be `Flat`."""
        labels = {model.label.casefold(): model.label for model in self.models}
        return labels.get(self.incumbent.casefold(), "flat")

    @property
    def carried_columns(self) -> tuple[Column, ...]:
        """The columns that a run reads beside those that `data` gives a role."""
        folding = [Column(name, "text") for name in (self.cv.column, self.cv.group) if name]
        groups = [
            Column(str(model.params["group"]), "text")
            for model in self.models
            if model.estimator == "experience" and model.params.get("group")
        ]
        premiums = self.premium.carried_columns if self.premium else ()
        return tuple(dict.fromkeys([*self.data.segment_columns, *folding, *groups, *premiums]))

    @property
    def priced_factors(self) -> list[str]:
        """The factors that a quote needs: all but the controls."""
        return [name for name in self.data.factors if name not in self.data.controls]

    @property
    def matrix_by(self) -> list[str]:
        shared = [name for name in self.priced_factors if name not in self.own_factors]
        return self.matrix.by or shared[:2]

    @property
    def links(self) -> list[str]:
        """The files of the experiments that this one names, which run before it."""
        forecasts = self.premium.links if self.premium else []
        shocks = [self.shock.experiment] if self.shock and self.shock.experiment else []
        return list(dict.fromkeys([*shocks, *forecasts]))

    @property
    def base_period(self) -> str | None:
        return self.premium.base_period if self.premium else None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.data.factors) > limits.FACTORS:
            raise ValueError(f"data.factors: the limit is {limits.FACTORS} factors")
        for name in self.matrix.by:
            # Factors from history are known only once the rows are read.
            earlier = self.data.history and name not in self.data.variables
            # A wildcard is checked again once it is expanded.
            matched = any(fnmatchcase(name, factor) for factor in self.priced_factors)
            if name not in self.priced_factors and not (earlier or matched):
                hint = nearest(name, self.priced_factors)
                raise ValueError(f"matrix.by: {name!r} is not one of data.factors.{hint}")
            if self.matrix.by.count(name) > 1:
                raise ValueError(f"matrix.by: {name!r} is named twice")
        for model in self.models:
            if model.label.casefold() == "flat" and model.estimator != "flat":
                raise ValueError("models: the label 'flat' is kept for the flat premium")
        labels = list(dict.fromkeys(["flat", *(model.label for model in self.models)]))
        if self.incumbent.casefold() not in map(str.casefold, labels):
            hint = nearest(self.incumbent, labels) or f" The labels are {', '.join(labels)}."
            raise ValueError(f"incumbent: no model has the label {self.incumbent!r}.{hint}")
        return self
