"""What is logged of a model. Importing this does not import MLflow."""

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
