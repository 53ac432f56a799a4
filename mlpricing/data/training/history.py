"""A member's history as factors: chosen on the training rows, and found for a quote."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import duckdb
import pandas as pd

from mlpricing import limits
from mlpricing.config.data import DataSection
from mlpricing.config.history import HistorySection
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import refuse_excess
from mlpricing.data.accounting.sources import ColumnList
from mlpricing.data.database import literal, store
from mlpricing.data.derived.claims_history import (
    LAST_EXPOSURE,
    TOTAL_EXPOSURE,
    commonest_codes,
    prior_factors,
)
from mlpricing.data.derived.history_columns import load_with_history
from mlpricing.data.derived.lookback import Lookback
from mlpricing.data.derived.past import Past
from mlpricing.data.periods import canonical_period, next_period, period_shape
from mlpricing.data.training.adjustments import Adjustments
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError, UnusableRows
from mlpricing.progress import say, warn
from mlpricing.scoring.factors import Origin
from mlpricing.scoring.values.headers import Column, bare_name

# With fewer new members than both of these, the models could not learn what one costs.
_FEW_NEW_SHARE = 0.02
_FEW_NEW_ROWS = 500
# So many rows then stand for new members, as far as these shares of all rows allow.
_HIDDEN_ROWS = 1000
_LEAST_HIDDEN_SHARE = 0.005
_MOST_HIDDEN_SHARE = 0.05
_PERIOD = "history_period"
# An extract may end this many days early, as it does before holidays.
_DAYS_OF_GRACE = 15


def possible_history(
    past: Past,
    rows: Rows,
    experiment: PricingExperiment,
    history: HistorySection,
    training_periods: Sequence[str],
) -> dict[str, Origin]:
    """Name the factors that the past can give the training rows among the split `rows`."""
    codes: list[str] = []
    if history.codes:
        training = rows.where("NOT is_test").source
        codes = commonest_codes(
            past, training, training_periods, history.codes.top, experiment.min_members
        )
    known = [past.lookback(period) for period in training_periods]
    long_run = any(period != own.last for own in known for period in own.begun)
    by_benefit = history.by_benefit and len(past.benefits) > 1
    names = {
        name: factor.origin
        for name, factor in prior_factors(past, codes).items()
        if factor.long_run <= long_run and factor.of_benefit <= by_benefit
    }
    for name in rows.columns:
        if bare_name(name) in map(bare_name, names):
            raise InputError(f"data.history makes a factor {name!r} too: rename the column.")
    if len(names) + len(rows.columns) > limits.FACTORS:
        raise InputError(
            f"data.history makes {len(names)} factors, and the limit for all is "
            f"{limits.FACTORS}. Set by_benefit: false, or lower codes.top."
        )
    return names


def history_to_fit(rows: Rows, names: Collection[str], seed: int) -> tuple[Rows, dict[str, Any]]:
    """Keep the factors `names` of which the training rows know something, and give the figures."""
    counts = ", ".join(f"count({rows.columns[name]})" for name in names)
    size, *given = rows.where("NOT is_test").one(f"count(*), {counts}")
    known = dict(zip(names, given, strict=True))
    renewing = known.get(TOTAL_EXPOSURE, known.get(LAST_EXPOSURE))
    if not renewing:
        raise UnusableRows(
            "data.history: no training row's member has an earlier period, beyond any lag. It "
            "needs the same ids in at least two periods; those that data.where leaves out count "
            "too."
        )
    if empty := [name for name in names if not known[name]]:
        warn(f"data.history: left out, as empty on every training row: {', '.join(empty)}")
    columns = {name: column for name, column in rows.columns.items() if name not in empty}
    rows = dataclasses.replace(rows, columns=columns)
    kept = [name for name in names if known[name]]
    rows, hidden = _with_new_members(rows, [columns[name] for name in kept], size, renewing, seed)
    return rows, {"factors": kept, "renewing_rows": renewing, "hidden_rows": hidden}


def _with_new_members(
    rows: Rows, columns: Iterable[str], size: int, renewing: int, seed: int
) -> tuple[Rows, int]:
    """Where hardly a training row is new, let a seeded few lose their history to stand for such."""
    if size - renewing >= min(_FEW_NEW_SHARE * size, _FEW_NEW_ROWS):
        return rows, 0
    share = min(max(_HIDDEN_ROWS / size, _LEAST_HIDDEN_SHARE), _MOST_HIDDEN_SHARE)
    hidden = f"(NOT is_test AND {rows.draw(seed, 5)} < {share})"
    emptied = ", ".join(f"CASE WHEN NOT {hidden} THEN {name} END AS {name}" for name in columns)
    source = f"(SELECT * REPLACE ({emptied}) FROM {rows.source})"
    return dataclasses.replace(rows, source=source), rows.one(f"count(*) FILTER {hidden}")[0]


class QuotedHistory:
    """Gives batch after batch of members the factors `names`, which are a model's inputs.

    Read `columns` from the members, pass them to `factors`, and end with `report`.
    """

    def __init__(
        self,
        connection: duckdb.DuckDBPyConnection,
        data: DataSection,
        names: Iterable[str],
        settings: Mapping[str, Any],
    ) -> None:
        """`settings` are those that training saved with the model."""
        if not data.history:
            raise InputError("--history: the experiment has no data.history")
        self.names = list(names)
        if not self.names:
            raise InputError("--history: the model has no factor from history, so leave it out")
        if data.index is not None and settings.get("base_period") is None:
            raise InputError(
                "--history: the experiment has data.index, and the model does not say in which "
                "period's money it wants earlier costs. Use the whole folder of the model."
            )
        # The total exposure tells who has a history.
        wanted = dict.fromkeys([*self.names, TOTAL_EXPOSURE], Origin.RECENT_PAST)
        self._adjustments = Adjustments(settings.get("base_period"), wanted)
        self._connection = connection
        self._data = data
        self._portfolio = load_with_history(connection, data)
        refuse_excess(self._portfolio.summary, data)
        self._ids = ColumnList("history_member", data.member)
        period = Column(str(data.period), "period", required=False)
        self.columns: dict[str, Column] = self._ids.columns("text") | {_PERIOD: period}
        self._tables: dict[str, str] = {}
        self._rows = self._found = 0

    def factors(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """By name, an array for each factor. `values` has the columns by alias."""
        given = pd.DataFrame({alias: pd.array(values[alias], "string") for alias in self.columns})
        known = self._portfolio.all_periods
        # An empty period is the next one.
        codes, stated = pd.factorize(given[_PERIOD])
        periods = [canonical_period(text, "--history", known) for text in stated]
        periods += [next_period(known)] if (codes < 0).any() or not periods else []
        given[_PERIOD] = pd.array(periods, "string").take(codes)
        history = " UNION ALL ".join(f"FROM {self._table(each)}" for each in set(periods))
        self._connection.register("quoted", given.assign(place=range(len(given))))
        found = self._connection.execute(
            f"""SELECT own.* FROM quoted LEFT JOIN ({history}) own
                ON own.member = {self._ids.as_key()} AND own.period = {_PERIOD} ORDER BY place"""
        ).df()
        self._connection.unregister("quoted")
        self._rows += len(found)
        self._found += int(found["member"].notna().sum())
        return {name: found[f"value_{place}"].array for place, name in enumerate(self.names)}

    def report(self) -> None:
        periods = ", ".join(sorted(self._tables))
        new = self._rows - self._found
        say(f"History before {periods}: {self._found:,} rows have one, and {new:,} are new")
        if new > 1 and not self._found:
            warn(
                "--history: none of the members is in the experiment's earlier periods, so all are "
                "priced as new. See that both spell ids alike: 007 is not 7."
            )

    def _table(self, period: str) -> str:
        if period not in self._tables:
            known = self._portfolio.all_periods
            if period_shape(period) != period_shape(known[-1]):
                raise InputError(
                    f"column {self._data.period!r}: {period} is no period such as {known[-1]}"
                )
            connection = self._connection
            past = self._adjustments.past(connection, self._data, [self._portfolio], [period])
            self._check_reach(past.lookback(period))
            members = f"(SELECT DISTINCT member, {literal(period)} AS period FROM {past.cover})"
            rows = Rows(connection, members, {}, ())
            rows = self._adjustments.apply(rows, self._data, [period], past).rows
            values = [f"{rows.columns[name]} AS value_{i}" for i, name in enumerate(self.names)]
            query = f"""SELECT member, period, {", ".join(values)} FROM {rows.source}
                WHERE {rows.columns[TOTAL_EXPOSURE]} IS NOT NULL"""
            self._tables[period] = store(connection, "quoted_history", query)[0]
        return self._tables[period]

    def _check_reach(self, known: Lookback) -> None:
        """The model learned from a history that reached up to the lag. Less of it looks healthy."""
        portfolio = self._portfolio
        advice = "Add the later files, or fit with data.history.lag."
        if known.period in portfolio.all_periods:
            return
        if not known.last:
            warn(
                f"--history: the data ends in {portfolio.all_periods[-1]}, which is not the last "
                f"period that a price of {known.period} takes history from. {advice}"
            )
        elif known.day and portfolio.lines:
            query = f"SELECT max(date) FROM {portfolio.lines}"
            end = portfolio.as_of or self._connection.execute(query).fetchall()[0][0]
            # A few claims leave long gaps by chance.
            grace = max(_DAYS_OF_GRACE, 5000 / max(portfolio.summary.claim_lines, 1))
            if end and (known.day - end).days > grace:
                warn(
                    f"--history: claims are known up to {end}, but the model expects those before "
                    f"{known.day}, so members look healthier and prices are too low. {advice}"
                )
