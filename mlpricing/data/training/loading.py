"""The one way from an experiment's files to its prepared rows."""

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio, load_portfolio, refuse_excess
from mlpricing.data.training.prepare import Prepared, prepare
from mlpricing.progress import say


def read_portfolio(
    connection: duckdb.DuckDBPyConnection, data: DataSection, split_column: str | None = None
) -> Portfolio:
    """The portfolio, with the further columns that `prepare` needs."""
    return load_portfolio(connection, data, split_column)


def load_prepared(
    connection: duckdb.DuckDBPyConnection,
    experiment: PricingExperiment,
    portfolio: Portfolio | None = None,
) -> Prepared:
    """Read, refuse or prepare, and say what was found. `portfolio` is from `read_portfolio`."""
    portfolio = portfolio or read_portfolio(connection, experiment.data, experiment.split.column)
    for line in portfolio.summary.lines():
        say(line)
    refuse_excess(portfolio.summary, experiment.data)
    return prepare(connection, experiment, portfolio)
