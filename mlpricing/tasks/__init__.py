"""The three values of `task:`. Each is imported on first use, for its heavy libraries."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from mlpricing.tasks.base import TaskResult, Workspace


class TaskInputs(Protocol):
    @property
    def fingerprint(self) -> str:
        """A digest of the data."""


@dataclass(frozen=True)
class Task:
    # Reads and checks all that can be refused. It fits nothing and writes nothing.
    read: Callable[[Any, Workspace], TaskInputs]
    # Takes what `read` gave, once the linked experiments have run.
    fit: Callable[[Any, Workspace], TaskResult]


def _pricing() -> Task:
    from mlpricing.tasks import pricing
    from mlpricing.tasks.pricing.held_out_prices import write_held_out

    def fit(inputs: pricing.PricingInputs, workspace: Workspace) -> TaskResult:
        findings = pricing.fit(inputs, workspace)
        write_held_out(findings.results, findings.tested, workspace.folder)
        return findings

    return Task(pricing.read, fit)


def _forecast() -> Task:
    from mlpricing.tasks import forecast

    return Task(forecast.read, forecast.fit)


def _shock() -> Task:
    from mlpricing.tasks import shock

    return Task(shock.read, shock.fit)


TASKS: Mapping[str, Callable[[], Task]] = {
    "pricing": _pricing,
    "forecast": _forecast,
    "shock": _shock,
}
