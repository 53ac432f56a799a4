"""The history of members who are quoted, from an experiment's files."""

from collections.abc import Iterable, Mapping
from typing import Any

import duckdb
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.portfolio import refuse_excess
from mlpricing.data.accounting.sources import ColumnList
from mlpricing.data.database import literal, store
from mlpricing.data.derived.claims_history import named_factors
from mlpricing.data.derived.lookback import Lookback
from mlpricing.data.periods import canonical_period, next_period
from mlpricing.data.training.history import past_of
from mlpricing.data.training.loading import read_portfolio
from mlpricing.errors import InputError
from mlpricing.progress import say, warn
from mlpricing.scoring.factors import PRIOR
from mlpricing.scoring.values.headers import Column

_PERIOD = "history_period"
_DAYS_OF_GRACE = 15


class QuotedHistory:
    """Gives batch after batch of members the factors `names`, which are a model's inputs.

    Read `columns` from the members, pass them to `factors`, and end with `report`.
    """

    def __init__(
        self,
        connection: duckdb.DuckDBPyConnection,
        data: DataSection,
        inputs: Iterable[str],
        base_period: str | None,
    ) -> None:
        if not data.history:
            raise InputError("--history: the experiment has no data.history")
        self.names = [n for n in inputs if n.startswith(PRIOR) and n not in data.variables]
        if not self.names:
            raise InputError("--history: the model has no factor from history, so leave it out")
        self._connection, self._data, self._base_period = connection, data, base_period
        self._portfolio = read_portfolio(connection, data)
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
        periods, new = ", ".join(sorted(self._tables)), self._rows - self._found
        say(f"History before {periods}: {self._found:,} rows have one, and {new:,} are new")
        if new > 1 and not self._found:
            warn(
                "--history: none of the members is in the experiment's earlier periods, so all are "
                "priced as new. See that both spell ids alike: 007 is not 7."
            )

    def _table(self, period: str) -> str:
        if period not in self._tables:
            known = self._portfolio.all_periods
            if _shape(period) != _shape(known[-1]):
                raise InputError(
                    f"column {self._data.period!r}: {period} is no period such as {known[-1]}"
                )
            past = past_of(
                self._connection, self._data, [self._portfolio], [period], self._base_period
            )
            self._check_reach(past.lookback(period))
            factors, codes = named_factors(past, self.names)
            values = ", ".join(f"{own.sql} AS value_{i}" for i, own in enumerate(factors.values()))
            sums = past.sums(past.lookback(period), codes)
            query = f"SELECT member, {literal(period)} AS period, {values} FROM {sums}"
            self._tables[period] = store(self._connection, "quoted_history", query)[0]
        return self._tables[period]

    def _check_reach(self, known: Lookback) -> None:
        """The model learned from a history that reached up to the lag. Less of it looks healthy."""
        portfolio, advice = self._portfolio, "Add the later files, or fit with data.history.lag."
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


def _shape(period: str) -> str:
    """Years, quarters, months and days differ in what stands between their digits."""
    return "".join(character for character in period.lstrip("-") if not character.isdigit())
