"""A member's history as factors: chosen on the training rows, or as a saved model has them."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import duckdb

from mlpricing import limits
from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import FactorSpec
from mlpricing.config.history import HistorySection
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.derived.claims_history import (
    LAST_EXPOSURE,
    TOTAL_EXPOSURE,
    commonest_codes,
    join_history,
    named_factors,
    prior_factors,
)
from mlpricing.data.derived.past import Past
from mlpricing.data.training.adjustments import index_sql
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError, UnusableRows
from mlpricing.progress import warn
from mlpricing.scoring.factors import PRIOR

# With fewer new members than both of these, the models could not learn what one costs.
_FEW_NEW_SHARE, _FEW_NEW_ROWS = 0.02, 500
_HIDDEN_ROWS, _LEAST_HIDDEN_SHARE, _MOST_HIDDEN_SHARE = 1000, 0.005, 0.05


@dataclass(frozen=True)
class RowsWithHistory:
    rows: Rows
    factors: Mapping[str, FactorSpec]
    # As data_summary.json gives them.
    figures: dict[str, Any]


def past_of(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    portfolios: Sequence[Portfolio],
    targets: Sequence[str],
    base_period: str | None,
) -> Past:
    """With an index, earlier costs are in the base period's money, as all others are."""

    def restated(periods: Sequence[str]) -> str:
        return "1" if data.index is None else index_sql(data.index, periods, base_period)

    return Past.of(connection, data, portfolios, targets, restated)


def choose_history(
    rows: Rows,
    portfolio: Portfolio,
    experiment: PricingExperiment,
    history: HistorySection,
    training_periods: Sequence[str],
    base_period: str | None,
) -> RowsWithHistory:
    """The split `rows` with every factor of which the training rows know something."""
    past = past_of(rows.connection, experiment.data, [portfolio], portfolio.periods, base_period)
    codes: list[str] = []
    if history.codes:
        training, top = rows.where("NOT is_test").source, history.codes.top
        codes = commonest_codes(past, training, training_periods, top, experiment.min_members)
    long_run = any(past.lookback(period).begun[:-1] for period in training_periods)
    long_run |= any(past.lookback(p).begun and not past.lookback(p).last for p in training_periods)
    by_benefit = history.by_benefit and len(past.benefits) > 1
    factors = {
        name: factor
        for name, factor in prior_factors(past, codes).items()
        if factor.long_run <= long_run and factor.of_benefit <= by_benefit
    }
    if len(factors) + len(rows.columns) > limits.FACTORS:
        raise InputError(
            f"data.history makes {len(factors)} factors, and the limit for all is "
            f"{limits.FACTORS}. Set by_benefit: false, or lower codes.top."
        )
    source, columns = join_history(past, rows.source, portfolio.periods, factors, codes)
    joined = dataclasses.replace(rows, source=source)
    counts = ", ".join(f"count({column})" for column in columns.values())
    size, *given = joined.where("NOT is_test").one(f"count(*), {counts}")
    known = dict(zip(columns, given, strict=True))
    if not (renewing := known[TOTAL_EXPOSURE if long_run else LAST_EXPOSURE]):
        raise UnusableRows(
            "data.history: no training row's member has an earlier period"
            f"{' within the lag' * bool(history.lag.periods or history.lag.months)}. It needs the "
            "same ids in at least two periods; those that data.where leaves out count too."
        )
    if empty := [name for name in columns if not known[name]]:
        warn(f"data.history: left out, as empty on every training row: {', '.join(empty)}")
    columns = {name: column for name, column in columns.items() if known[name]}
    joined, hidden = _with_new_members(joined, columns.values(), size, renewing, experiment.seed)
    return RowsWithHistory(
        dataclasses.replace(joined, columns={**rows.columns, **columns}),
        {name: FactorSpec(kind=factors[name].kind) for name in columns},
        {"factors": list(columns), "renewing_rows": renewing, "hidden_rows": hidden},
    )


def with_history(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    portfolio: Portfolio,
    names: Iterable[str],
    base_period: str | None,
    earlier: Sequence[Portfolio] = (),
) -> Portfolio:
    """The portfolio with those of a model's factors `names` that history makes.

    `earlier` portfolios give the periods that this one lacks. All are read with `data.history`.
    """
    wanted = [name for name in names if name.startswith(PRIOR) and name not in data.variables]
    if not wanted or not portfolio.periods:
        return portfolio
    past = past_of(connection, data, [portfolio, *earlier], portfolio.periods, base_period)
    if not past.lookback(last := portfolio.periods[-1]).last:
        warn(
            f"the data lacks the period that the history of {last} is taken from, so its members "
            "are priced without it. Add that period's files, and leave it out with data.where."
        )
    factors, codes = named_factors(past, wanted)
    rows, columns = join_history(past, portfolio.rows, portfolio.periods, factors, codes)
    return dataclasses.replace(portfolio, rows=rows, columns={**portfolio.columns, **columns})


def _with_new_members(
    rows: Rows, columns: Iterable[str], size: int, renewing: int, seed: int
) -> tuple[Rows, int]:
    """Where hardly a training row is new, a seeded few lose their history to stand for such."""
    if size - renewing >= min(_FEW_NEW_SHARE * size, _FEW_NEW_ROWS):
        return rows, 0
    share = min(max(_HIDDEN_ROWS / size, _LEAST_HIDDEN_SHARE), _MOST_HIDDEN_SHARE)
    hidden = f"(NOT is_test AND {rows.draw(seed, 5)} < {share})"
    emptied = ", ".join(f"CASE WHEN NOT {hidden} THEN {name} END AS {name}" for name in columns)
    source = f"(SELECT * REPLACE ({emptied}) FROM {rows.source})"
    return dataclasses.replace(rows, source=source), rows.one(f"count(*) FILTER {hidden}")[0]
