"""The three tasks. Each is imported on first use, since each has heavy libraries of its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

from mlpricing.tasks.running.workspace import Findings, Workspace


class Inputs(Protocol):
    @property
    def fingerprint(self) -> str:
        """A digest of the data."""


@dataclass(frozen=True)
class Task:
    # Reads and checks all that can be refused. It fits nothing and writes nothing.
    read: Callable[[Any, Workspace], Inputs]
    # Takes what `read` gave, once the linked experiments have run.
    fit: Callable[[Any, Workspace], Findings]


def _pricing() -> Task:
    from mlpricing.tasks.experiments.pricing import steps

    return Task(steps.read, steps.fit)


def _forecast() -> Task:
    from mlpricing.tasks.experiments import forecast

    return _steps(forecast)


def _shock() -> Task:
    from mlpricing.tasks.experiments import shock

    return _steps(shock)


def _steps(module: Any) -> Task:
    if hasattr(module, "fit"):
        return Task(module.read, module.fit)
    return Task(
        lambda experiment, workspace: SimpleNamespace(experiment=experiment, fingerprint=""),
        lambda inputs, workspace: module.run(inputs.experiment, workspace),
    )


TASKS: Mapping[str, Callable[[], Task]] = {
    "pricing": _pricing,
    "forecast": _forecast,
    "shock": _shock,
}
