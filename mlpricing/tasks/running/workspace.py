"""What a task is given, and what it hands back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from mlpricing.errors import InputError
from mlpricing.evaluation.execution.executor import Executor, LocalExecutor
from mlpricing.evaluation.execution.journal import Journal
from mlpricing.report.page import Page
from mlpricing.tasks.running.portfolios import Portfolios
from mlpricing.tracking.records import ModelRecord

__all__ = ["Findings", "Linked", "ModelRecord", "Workspace"]


@dataclass(frozen=True)
class Findings:
    """A task's result. The models come best first, and their metrics make the leaderboard."""

    models: list[ModelRecord]
    # The report, or a function that draws it and can travel to another process.
    page: Page | Callable[[], Page]
    # The leaderboard columns to print in the terminal. The first one ranks the models.
    headline: tuple[str, ...] = ()
    # `data_fingerprint`, `folds_fingerprint` and the like: runs compare only where they agree.
    tags: dict[str, str] = field(default_factory=dict)
    # Figures of the whole run, for its parent run in MLflow.
    metrics: dict[str, float] = field(default_factory=dict)


Found = TypeVar("Found", bound=Findings)


@dataclass(frozen=True)
class Linked(Generic[Found]):
    """A finished experiment that another one named."""

    experiment: Any
    findings: Found
    folder: Path


@dataclass(frozen=True)
class Workspace:
    """A task writes its files under `folder`, and each model under `folder/models/LABEL`."""

    folder: Path
    executor: Executor = field(default_factory=LocalExecutor)
    journal: Journal = field(default_factory=Journal)
    memory: int | None = None
    # The finished experiments that this one names, by the path of their file.
    links: Mapping[str, Linked[Any]] = field(default_factory=dict)
    portfolios: Portfolios = field(default_factory=Portfolios)
    # Whether rows without a member id are known by their factors, as release 0.1.0 had it.
    factor_keys: bool = False

    def linked(self, path: str, kind: type[Found]) -> Linked[Found]:
        """The finished experiment of the file `path`, whose task gives findings of this `kind`."""
        if not isinstance(self.links[path].findings, kind):
            task = self.links[path].experiment.task
            raise InputError(f"{path} is a {task} experiment, which cannot be named here")
        return self.links[path]
