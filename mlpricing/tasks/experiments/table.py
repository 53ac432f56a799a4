"""The three tasks. Each is imported on first use, since each has heavy libraries of its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from mlpricing.tasks.running.workspace import Findings, Workspace


class TaskInputs(Protocol):
    @property
    def fingerprint(self) -> str:
        """A digest of the data."""


@dataclass(frozen=True)
class Task:
    # Reads and checks all that can be refused. It fits nothing and writes nothing.
    read: Callable[[Any, Workspace], TaskInputs]
    # Takes what `read` gave, once the linked experiments have run.
    fit: Callable[[Any, Workspace], Findings]


def _pricing() -> Task:
    from mlpricing.tasks.experiments.pricing import steps
    from mlpricing.tasks.running.held_out_prices import write_held_out

    def fit(inputs: steps.PricingInputs, workspace: Workspace) -> Findings:
        findings = steps.fit(inputs, workspace)
        write_held_out(findings.results, findings.tested, workspace.folder)
        return findings

    return Task(steps.read, fit)


def _forecast() -> Task:
    from mlpricing.tasks.experiments import forecast

    return Task(forecast.read, forecast.fit)


def _shock() -> Task:
    from mlpricing.tasks.experiments import shock

    return Task(shock.read, shock.fit)


TASKS: Mapping[str, Callable[[], Task]] = {
    "pricing": _pricing,
    "forecast": _forecast,
    "shock": _shock,
}
