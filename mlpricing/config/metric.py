"""The metrics that can tune and rank pricing models, and which way each is better."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator

from mlpricing.errors import nearest

_Name = Literal[
    "premium_deviance",
    "rmse",
    "relative_rmse",
    "mae",
    "mape",
    "r2",
    "gini",
    "frequency_deviance",
    "severity_deviance",
    "frequency_rmse",
    "severity_rmse",
]

DEFAULT_METRIC: _Name = "premium_deviance"
HIGHER_IS_BETTER = frozenset({"r2", "gini"})


def as_loss(metric: str, value: float) -> float:
    """`value` with the sign that makes lower better."""
    return -value if metric in HIGHER_IS_BETTER else value


def needs_parts(metric: str) -> bool:
    """Whether a model of the premium alone lacks this metric."""
    return metric.startswith(("frequency_", "severity_"))


def _known(given: Any) -> str:
    name, names = str(given).casefold().removeprefix("cv_"), get_args(_Name)
    if name.startswith("test_"):
        raise ValueError("test rows must choose nothing. Name the metric without `test_`.")
    if name not in names:
        hint = nearest(name, names) or f" Use one of {', '.join(names)}."
        raise ValueError(f"{given!r} cannot rank the models.{hint}")
    return name


Metric = Annotated[_Name, BeforeValidator(_known)]
