"""The one table of pricing metrics: what each measures, what it needs and which way is better."""

import hashlib
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator

from mlpricing.config.base import Section
from mlpricing.config.instances import Instance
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
    # The name of the user's own function, which takes the place of a formula.
    function: str | None = None

    @property
    def meaning(self) -> str:
        return _MEANINGS[self.formula].format(self.part)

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


# What a report says of each formula, with the part for {}.
_MEANINGS = {
    "deviance": "an error of the {} that suits amounts which are often small and sometimes huge",
    "rmse": "the root mean squared error of the {}",
    "relative_rmse": "the root mean squared error, as a share of the mean {}",
    "r2": "the share of the variance of cost that the {} explains",
    "mae": "the mean absolute error of the {}",
    "mape": "the mean error of the {} in per cent, over the cells of the pricing matrix",
    "gini": "how well the {} sorts members by their cost, where 0 is not at all",
    "balance": "the total {} over the total cost",
    "own": "a function of your own",
}


def _function_name(given: Any) -> str:
    if isinstance(given, str):
        if not re.fullmatch(r"[\w.]+:\w+|<.*>", given):
            raise ValueError(f"name it as module:function, not {given!r}")
        return given
    if not callable(given):
        raise ValueError("expected module:function, or a function")
    module = getattr(given, "__module__", "")
    name = getattr(given, "__name__", type(given).__name__)
    if getattr(sys.modules.get(module), name, None) is given:
        return f"{module}:{name}"
    # No file could name it, so its code and what it closes over tell it from another.
    code = getattr(given, "__code__", None)
    closed = [cell.cell_contents for cell in getattr(given, "__closure__", None) or ()]
    content = repr((code.co_code, code.co_consts, code.co_names, closed) if code else given)
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", content).encode()).hexdigest()[:8]
    instance = Instance(f"<{digest}:{name.strip('<>')}>")
    instance.estimator = given
    return instance


class MetricFunction(Section):
    """A metric of your own."""

    function: Annotated[str, PlainValidator(_function_name)] = Field(
        description="`module:function`. It takes arrays of the actual and the predicted cost per "
        "unit of exposure, and the exposure, and returns one number."
    )
    better: Literal["lower", "higher"] = Field("lower", description="`lower` or `higher`.")


def metric_of(setting: Any) -> Metric:
    """Find the metric that an experiment's key `metric` gives, also as it is stored."""
    if isinstance(setting, Mapping):
        setting = MetricFunction(**setting)
    if not isinstance(setting, MetricFunction):
        return METRICS[setting or DEFAULT_METRIC]
    name = setting.function.rpartition(":")[2].strip("<>")
    # `mse` is a column of trials.csv.
    if name.casefold() in (*METRICS, "mse"):
        name = f"own_{name}"
    heading = name.replace("_", " ").strip()
    return Metric(name, heading, "own", better=setting.better, function=setting.function)


def _known(given: Any) -> Any:
    if callable(given):
        given = {"function": given}
    if isinstance(given, Mapping | MetricFunction):
        return MetricFunction.model_validate(given)
    name = str(given).casefold().removeprefix("cv_")
    names = [name for name, own in METRICS.items() if own.better]
    if name.startswith("test_"):
        raise ValueError("test rows must choose nothing. Name the metric without `test_`.")
    if name not in names:
        hint = nearest(name, names) or f" Use one of {', '.join(names)}."
        if ":" in name:
            hint = f" For a function of your own, write {{function: {given}, better: lower}}."
        raise ValueError(f"{given!r} cannot rank the models.{hint}")
    return name


MetricSetting = Annotated[str | MetricFunction, BeforeValidator(_known)]
