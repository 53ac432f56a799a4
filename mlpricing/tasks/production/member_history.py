"""Giving observed rows the factors that a model takes from its members' earlier periods."""

import dataclasses

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.training.history import with_history
from mlpricing.data.training.loading import read_portfolio
from mlpricing.errors import InputError
from mlpricing.tasks.production.stored_model import StoredModel


def add_history(
    connection: duckdb.DuckDBPyConnection,
    stored: StoredModel,
    own: DataSection,
    data: DataSection,
    portfolio: Portfolio,
) -> Portfolio:
    """`portfolio`, which `data` read, with the model's factors from history as its only columns.

    `own` is how the model's experiment would read the same files. Periods that they lack come
    from the files that the model was fitted on.
    """
    if not own.history:
        return dataclasses.replace(portfolio, columns={})
    alike = data.model_copy(update={"history": own.history, "index": own.index})
    source = portfolio if own.history == data.history else read_portfolio(connection, alike)
    source = dataclasses.replace(source, rows=portfolio.rows, columns={})
    names = [factor.name for factor in stored.model.factors]
    earlier = _fitted_files(connection, stored, data)
    return with_history(connection, alike, source, names, stored.period.base, earlier)


def _fitted_files(
    connection: duckdb.DuckDBPyConnection, stored: StoredModel, data: DataSection
) -> list[Portfolio]:
    """None if they are the files in hand, or cannot be read: a missing period has its warning."""
    try:
        fitted = stored.experiment().data
        return [] if stored.was_fitted_on(data) else [read_portfolio(connection, fitted)]
    except InputError:
        return []
