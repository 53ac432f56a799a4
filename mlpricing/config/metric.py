"""The one table of pricing metrics: what each measures, what it needs and which way is better."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from mlpricing.errors import nearest


@dataclass(frozen=True)
class Metric:
    """A formula of `models.metrics`, taken over one `part` of the prices."""

    name: str
    heading: str
    formula: str
    part: Literal["premium", "frequency", "severity"] = "premium"
    # None for a figure that cannot rank.
    better: Literal["lower", "higher"] | None = "lower"
    # Whether it needs each row's cost, since no sum over a cell gives it.
    needs_rows: bool = False

    def loss(self, value: float) -> float:
        """Give `value` the sign that makes lower better."""
        return -value if self.better == "higher" else value


# In the order of the leaderboard's columns.
_BUILT_IN = (
    Metric("premium_deviance", "premium deviance", "deviance"),
    Metric("frequency_deviance", "frequency deviance", "deviance", "frequency"),
    Metric("severity_deviance", "severity deviance", "deviance", "severity"),
    Metric("rmse", "RMSE", "rmse"),
    Metric("mape", "MAPE %", "mape"),
    Metric("gini", "Gini", "gini", better="higher"),
    Metric("balance", "balance", "balance", better=None),
    Metric("relative_rmse", "relative RMSE", "relative_rmse"),
    Metric("frequency_rmse", "frequency RMSE", "rmse", "frequency"),
    Metric("severity_rmse", "severity RMSE", "rmse", "severity"),
    Metric("r2", "R²", "r2", better="higher"),
    Metric("mae", "MAE", "mae", needs_rows=True),
)
METRICS: Mapping[str, Metric] = {metric.name: metric for metric in _BUILT_IN}
DEFAULT_METRIC = "premium_deviance"


def as_loss(metric: str, value: float) -> float:
    """Give `value` the sign that makes lower better."""
    return METRICS[metric].loss(value)


def metric_of(setting: Any) -> Metric:
    """Find the metric that an experiment's key `metric` names. None is the default."""
    return METRICS[setting or DEFAULT_METRIC]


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
