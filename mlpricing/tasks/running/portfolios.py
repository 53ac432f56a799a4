"""The portfolios that a command has read, so that the variants of a grid read their files once."""

import warnings
from functools import cached_property
from typing import Any

import duckdb

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import connect
from mlpricing.data.training.loading import read_portfolio

# Keys of `data` that apply only once the files are read.
_APPLIED_LATER = {"cap", "index", "rare_level", "max_set_aside"}


class Portfolios:
    """One database, opened on first use, and each distinct portfolio in it."""

    def __init__(self, memory: int | None = None) -> None:
        self._memory = memory
        self._read: dict[Any, tuple[Portfolio, list[Any], PricingExperiment]] = {}

    @cached_property
    def connection(self) -> duckdb.DuckDBPyConnection:
        return connect(self._memory)

    def load(self, experiment: PricingExperiment) -> Portfolio:
        """The experiment's portfolio. Whatever reading it warned of is said each time."""
        data, split = experiment.data, experiment.split.column
        key = _identity(data.model_dump(exclude=_APPLIED_LATER)), split
        if key not in self._read:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                portfolio = read_portfolio(self.connection, data, split)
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
