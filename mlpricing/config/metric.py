"""The one table of pricing metrics: what each measures, what it needs and which way is better."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from mlpricing.errors import nearest


@dataclass(frozen=True)
class Metric:
    """A formula of `models.metrics`, taken over one `part` of the prices."""

    heading: str
    formula: str
    part: Literal["premium", "frequency", "severity"] = "premium"
    # None for a figure that cannot rank.
    better: Literal["lower", "higher"] | None = "lower"
    # Whether it needs each row's cost, since no sum over a cell gives it.
    needs_rows: bool = False


# In the order of the leaderboard's columns.
METRICS: Mapping[str, Metric] = {
    "premium_deviance": Metric("premium deviance", "deviance"),
    "frequency_deviance": Metric("frequency deviance", "deviance", "frequency"),
    "severity_deviance": Metric("severity deviance", "deviance", "severity"),
    "rmse": Metric("RMSE", "rmse"),
    "mape": Metric("MAPE %", "mape"),
    "gini": Metric("Gini", "gini", better="higher"),
    "balance": Metric("balance", "balance", better=None),
    "relative_rmse": Metric("relative RMSE", "relative_rmse"),
    "frequency_rmse": Metric("frequency RMSE", "rmse", "frequency"),
    "severity_rmse": Metric("severity RMSE", "rmse", "severity"),
    "r2": Metric("R²", "r2", better="higher"),
    "mae": Metric("MAE", "mae", needs_rows=True),
}
DEFAULT_METRIC = "premium_deviance"
HIGHER_IS_BETTER = frozenset(name for name, own in METRICS.items() if own.better == "higher")


def as_loss(metric: str, value: float) -> float:
    """Give `value` the sign that makes lower better."""
    return -value if metric in HIGHER_IS_BETTER else value


def needs_parts(metric: str) -> bool:
    """Tell whether a model of the premium alone lacks this metric."""
    return METRICS[metric].part != "premium"


def _known(given: Any) -> str:
    name = str(given).casefold().removeprefix("cv_")
    names = [name for name, own in METRICS.items() if own.better]
    if name.startswith("test_"):
        raise ValueError("test rows must choose nothing. Name the metric without `test_`.")
    if name not in names:
        hint = nearest(name, names) or f" Use one of {', '.join(names)}."
        raise ValueError(f"{given!r} cannot rank the models.{hint}")
    return name


MetricName = Annotated[str, BeforeValidator(_known)]
