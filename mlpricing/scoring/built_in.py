"""The one table of built-in estimators. It imports nothing, so that the commands start fast."""

from typing import NamedTuple


class BuiltIn(NamedTuple):
    """Where an estimator's parts live, each as `module:name` within its own folder."""

    # In `models`.
    estimator: str
    # In `scoring.forms`. Without one, a saved model brings all of mlpricing along.
    form: str | None = None
    # The packages that its prices need, beyond those of every model of its task.
    needs: tuple[str, ...] = ()
    # In `report`. Without one, its tables are shown as they are.
    view: str | None = None
    # The parameter that names a column of numbers, which it gets as read and no other model sees.
    reads: str | None = None
    # Whether it only stands for another in a saved model, so that no experiment may name it.
    is_wrapper: bool = False


# Saved models hold these names, so none may change.
BUILT_IN = {
    "flat": BuiltIn("flat:Flat", "flat:FlatForm"),
    "glm": BuiltIn("glm.estimator:Glm", "glm:GlmForm", view="relativities:GLM_VIEW"),
    "cart": BuiltIn("cart.estimator:Cart", "cart:CartForm", view="tree_charts:TREE_VIEW"),
    "gbm": BuiltIn("gbm.estimator:Gbm", "gbm:GbmForm", needs=("lightgbm",)),
    "blend": BuiltIn("blend:Blend", "blend:BlendForm"),
    "tariff": BuiltIn("tariff.estimator:Tariff", "tariff:TariffForm"),
    "copula": BuiltIn("copula.estimator:Copula", "copula:CopulaForm", view="copula:COPULA_VIEW"),
    "experience": BuiltIn(
        "experience.estimator:Experience",
        "experience:ExperienceForm",
        view="groups:EXPERIENCE_VIEW",
    ),
    "column": BuiltIn("column:ExistingScore", "column:ColumnForm", reads="name"),
    "restricted": BuiltIn("restricted:Restricted", "restricted:RestrictedForm", is_wrapper=True),
    "outside": BuiltIn("outside.estimator:Outside", is_wrapper=True),
    "naive": BuiltIn("forecasters.naive:Naive"),
    "drift": BuiltIn("forecasters.naive:Drift"),
    "seasonal_naive": BuiltIn("forecasters.naive:SeasonalNaive"),
    "ets": BuiltIn("forecasters.ets:Ets"),
    "arima": BuiltIn("forecasters.arima:Arima"),
    "mlp": BuiltIn("forecasters.mlp:Mlp", needs=("torch",)),
    "combination": BuiltIn("forecasters.combination:Combination"),
    "bsts": BuiltIn("forecasters.bsts.estimator:Bsts"),
}


def form_of(name: str) -> str | None:
    """Find the form that prices the estimator of this saved name, if it has one."""
    return BUILT_IN[name].form if name in BUILT_IN else None


def built_in_name(kind: type) -> str | None:
    """Find the name of this very class in the table."""
    target = f"{kind.__module__}:{kind.__qualname__}"
    for name, entry in BUILT_IN.items():
        if target == f"mlpricing.models.{entry.estimator}":
            return name
    return None
