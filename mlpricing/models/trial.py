"""One set of parameters that a search tried."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Trial:
    """`value` is the loss that the search lowers. A trial that failed says why in `reason`."""

    number: int
    params: dict[str, Any]
    state: Literal["complete", "pruned", "failed"] = "complete"
    value: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    seconds: float = 0.0
    reason: str = ""
    # The loss on each fold, and what the estimator noted there and on all the training rows.
    fold_values: list[float] = field(default_factory=list)
    fold_notes: list[dict[str, Any]] = field(default_factory=list)
    notes: dict[str, Any] = field(default_factory=dict)
    benefit: str = ""


def best_trial(trials: Sequence[Trial]) -> Trial:
    """The first of the complete trials with the least loss."""
    complete = [trial for trial in trials if trial.state == "complete"]
    return min(complete, key=lambda trial: float("inf") if trial.value is None else trial.value)
