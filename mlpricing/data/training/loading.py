"""The one way from an experiment's files to its prepared rows."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio, refuse_excess
from mlpricing.data.derived.history_columns import load_with_history
from mlpricing.data.training.deriving import learn_derived, raw_columns
from mlpricing.data.training.factor_checks import factor_problems
from mlpricing.data.training.prepare import PreparedRows, prepare
from mlpricing.data.training.splitting import telling_columns
from mlpricing.errors import InputError
from mlpricing.progress import say, warn
from mlpricing.scoring.derived_columns import DerivedColumn
from mlpricing.scoring.values.headers import Column


def read_portfolio(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    split_column: str | None = None,
    carried: Collection[Column] = (),
    derived: Sequence[DerivedColumn] | None = None,
) -> Portfolio:
    """Read the portfolio, with the further columns that `prepare` needs, and those `carried`.

    A stored model gives its own `derived` rules, since their tables may be gone.
    """
    rules = learn_derived(connection, data) if derived is None else tuple(derived)

    def load(further: Mapping[str, Column] | None = None) -> Portfolio:
        parting = raw_columns(rules)
        portfolio = load_with_history(connection, data, split_column, further, carried, parting)
        return dataclasses.replace(portfolio, derived=rules)

    plain = load() if data.member else None
    if plain and all(problem.name != "empty_member" for problem in plain.summary.problems):
        return plain
    try:
        return load(telling_columns(data, split_column))
    except InputError:
        # A column that the experiment does not name, such as one of lists, must not stop it.
        # Any other fault is found again.
        return plain or load()


def load_prepared(
    connection: duckdb.DuckDBPyConnection,
    experiment: PricingExperiment,
    portfolio: Portfolio | None = None,
) -> PreparedRows:
    """Read, refuse or prepare, and say what was found. `portfolio` is from `read_portfolio`."""
    portfolio = portfolio or read_portfolio(
        connection, experiment.data, experiment.split.column, experiment.carried_columns
    )
    for line in portfolio.summary.shareable(experiment.min_members).lines():
        say(line)
    refuse_excess(portfolio.summary, experiment.data)
    prepared = inspected(prepare(connection, experiment, portfolio), experiment)
    for line in prepared.remarks():
        say(line)
    for warning in prepared.portfolio.summary.warnings():
        warn(warning)
    return prepared


def inspected(prepared: PreparedRows, experiment: PricingExperiment) -> PreparedRows:
    """Add the problems of its factors and benefits to its summary."""
    summary = prepared.portfolio.summary.noting(*factor_problems(prepared.training, experiment))
    summary = summary.shareable(experiment.min_members)
    portfolio = dataclasses.replace(prepared.portfolio, summary=summary)
    return dataclasses.replace(prepared, portfolio=portfolio)
