"""What a task is given, and what it hands back."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import duckdb

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import connect
from mlpricing.data.training.loading import read_portfolio
from mlpricing.errors import InputError
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.workers.executor import Executor, LocalExecutor
from mlpricing.report.page import Page
from mlpricing.tracking.records import ModelRecord

# Keys of `data` that apply only once the files are read.
_APPLIED_LATER = {"cap", "index", "rare_level", "max_set_aside"}
# In a journal, what the entries of a backtest's first origin begin with.
BACKTEST = "backtest"


class Portfolios:
    """One database, opened on first use, and each distinct portfolio in it."""

    def __init__(self, memory: int | None = None, threads: int | None = None) -> None:
        self._memory = memory
        self._threads = threads
        self._read: dict[Any, tuple[Portfolio, list[Any], PricingExperiment]] = {}

    @cached_property
    def connection(self) -> duckdb.DuckDBPyConnection:
        return connect(self._memory, self._threads)

    def load(self, experiment: PricingExperiment) -> Portfolio:
        """The experiment's portfolio. Whatever reading it warned of is said each time."""
        data = experiment.data
        split = experiment.split.column
        carried = experiment.carried_columns
        key = _identity(data.model_dump(exclude=_APPLIED_LATER)), split, carried
        if key not in self._read:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                portfolio = read_portfolio(self.connection, data, split, carried)
            # Holding the experiment keeps its DataFrames alive, and so their ids unique.
            self._read[key] = portfolio, [note.message for note in caught], experiment
        portfolio, noted, _ = self._read[key]
        for warning in noted:
            warnings.warn(warning, stacklevel=2)
        return portfolio

    def close(self) -> None:
        self._read.clear()
        if "connection" in vars(self):
            vars(self).pop("connection").close()


def _identity(value: Any) -> Any:
    """A key that two values share only if they are the same. A DataFrame is known by its id."""
    if isinstance(value, dict):
        return tuple((repr(key), _identity(each)) for key, each in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_identity, value))
    return id(value) if hasattr(value, "columns") else repr(value)


__all__ = ["Linked", "ModelRecord", "TaskResult", "Workspace"]


@dataclass(frozen=True)
class TaskResult:
    """A task's result. The models come best first, and their metrics make the leaderboard."""

    models: list[ModelRecord]
    # Draws the report. It can travel to another process.
    page: Callable[[], Page]
    # The leaderboard columns to print in the terminal. The first one ranks the models.
    headline: tuple[str, ...] = ()
    # `data_fingerprint`, `folds_fingerprint` and the like: runs compare only where they agree.
    tags: dict[str, str] = field(default_factory=dict)
    # Figures of the whole run, for its parent run in MLflow.
    metrics: dict[str, float] = field(default_factory=dict)


Found = TypeVar("Found", bound=TaskResult)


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
    # Gives a digest of all that the run rests on, for results that the journal keeps.
    basis: Callable[[], str] = str
    # For each source, what the file system said of its files when the command first met it.
    stamps: dict[str, Any] = field(default_factory=dict)

    def linked(self, path: str, kind: type[Found]) -> Linked[Found]:
        """The finished experiment of the file `path`, whose task gives findings of this `kind`."""
        if not isinstance(self.links[path].findings, kind):
            task = self.links[path].experiment.task
            raise InputError(f"{path} is a {task} experiment, which cannot be named here")
        return self.links[path]
