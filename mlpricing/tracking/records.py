"""What is logged of a model. Importing this does not import MLflow."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mlpricing.models.trial import Trial


@dataclass(frozen=True)
class ModelRecord:
    """One line of the leaderboard, and one child run in MLflow."""

    label: str
    estimator: str
    params: dict[str, Any]
    # The leaderboard's columns, in order. NaN stands for a figure that does not exist.
    metrics: dict[str, float]
    fit_seconds: float
    trials: list[Trial] = field(default_factory=list)
    # Metrics with a step, such as the error by horizon. The first value is step 1.
    curves: dict[str, list[float]] = field(default_factory=dict)


def dotted(values: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys. A list of mappings is numbered from 0."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, list) and value and isinstance(value[0], Mapping):
            value = dict(enumerate(value))
        nested = isinstance(value, Mapping) and value
        flat |= dotted(value, f"{prefix}{name}.") if nested else {f"{prefix}{name}": value}
    return flat
