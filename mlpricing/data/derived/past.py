"""Members' earlier cover and claims, summed as far as a later period may know them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.exposure import date_literal
from mlpricing.data.accounting.inspection import counts_users
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.accounting.selection import one_of
from mlpricing.data.database import column_types, literal, store_on_disk
from mlpricing.data.derived.history_columns import code_names, stated_kinds
from mlpricing.data.derived.lookback import Lookback, lookback
from mlpricing.data.periods import in_time_order
from mlpricing.errors import InputError

# Decimals add up the same in any order.
_AMOUNT, _YEARS = "DECIMAL(18, 6)", "DECIMAL(18, 12)"

# For some periods, SQL for the multiplier that states their cost in the model's money.
Restatement = Callable[[Sequence[str]], str]


@dataclass(frozen=True)
class Past:
    """The narrow relations that every period's history is summed from.

    With claims files, claims are taken from their `lines`, each of which counts only from the day
    when it was known. A row's own sums may hold a later reversal, or claims still unpaid.
    """

    connection: duckdb.DuckDBPyConnection
    data: DataSection
    periods: Sequence[str]
    benefits: Sequence[str]
    cover: str
    lines: str | None
    # By alias, each further column's kind: numeric, categorical or amount.
    kinds: Mapping[str, str]

    @classmethod
    def of(
        cls,
        connection: duckdb.DuckDBPyConnection,
        data: DataSection,
        portfolios: Sequence[Portfolio],
        targets: Sequence[str],
        restated: Restatement,
    ) -> "Past":
        """All that the periods `targets` may know, each period from the first portfolio with it."""
        periods = in_time_order({period for each in portfolios for period in each.all_periods})
        wanted = {each for target in targets for each in lookback(target, periods, data).begun}
        covers, lines = [], []
        for portfolio in portfolios:
            own = [period for period in portfolio.all_periods if period in wanted]
            wanted -= set(own)
            index = restated(own) if own else "1"
            covers.append(_cover(data, portfolio, own, index))
            lines += [_lines(data, portfolio, own, index)] if portfolio.lines else []
        cover = store_on_disk(connection, "past_cover", " UNION ALL ".join(covers))
        stored = (
            store_on_disk(connection, "past_lines", " UNION ALL ".join(lines)) if lines else None
        )
        types = column_types(connection, cover)
        kinds = {
            alias: "categorical" if types[alias] == "VARCHAR" else kind.replace("auto", "numeric")
            for alias, kind in stated_kinds(data).items()
        }
        benefits = list(dict.fromkeys(name for each in portfolios for name in each.benefits))
        return cls(connection, data, periods, benefits, cover, stored, kinds)

    def lookback(self, period: str) -> Lookback:
        return lookback(period, self.periods, self.data)

    def sums(self, known: Lookback, codes: Sequence[str]) -> str:
        """SQL with a row for each member who had cover.

        It has `last_` and `all_` of `exposure`, `claims_<i>` and `cost_<i>`, the further columns
        by alias, and `has_<i>` for each of `codes`. NULL in claims, cost and codes is none.
        """
        last = f"FILTER (period = {literal(known.last)})"
        outcomes = [f"{name}_{i}" for i in range(len(self.benefits)) for name in ("claims", "cost")]

        def both(columns: Iterable[str]) -> list[str]:
            return [
                f"(sum({name}) {only})::DOUBLE AS {prefix}_{name}"
                for name in columns
                for prefix, only in (("last", last), ("all", ""))
            ]

        own = both(["exposure", *([] if self.lines else outcomes)]) + self._further(known)
        query = f"(SELECT member, {', '.join(own)} FROM {self._cover(known)} GROUP BY member)"
        if self.lines:
            query += f""" LEFT JOIN (SELECT member, {", ".join(both(outcomes))}
                FROM {self._claims(known)} GROUP BY member) USING (member)"""
        if codes:
            flags = (f"bool_or(code = {literal(code)}) AS has_{i}" for i, code in enumerate(codes))
            query += f""" LEFT JOIN (SELECT member, {", ".join(flags)} FROM {self.codes(known)}
                WHERE {one_of("code", codes)} GROUP BY member) USING (member)"""
        return f"(FROM {query})"

    def codes(self, known: Lookback) -> str:
        """SQL for the `member` and `code` of each known line, once for each column of codes."""
        listed = ", ".join(code_names(self.data))
        return f"(SELECT member, unnest([{listed}]) AS code FROM {self._lines(known)})"

    def _cover(self, known: Lookback) -> str:
        rows = f"{self.cover} WHERE {one_of('period', known.begun)}"
        if known.begun == known.closed:
            return f"(FROM {rows})"
        day = date_literal(known.day)
        share = f"(least(last_day, {day}) - first_day) / (last_day - first_day)"
        return f"""(SELECT * REPLACE ((exposure * {share})::{_YEARS} AS exposure)
            FROM {rows} AND first_day < {day})"""

    def _further(self, known: Lookback) -> list[str]:
        """A period's own columns are known only once it has ended."""
        selected, closed = [], one_of("period", known.closed)
        for alias, kind in self.kinds.items():
            if kind == "amount":
                last = f"period = {literal(known.last_closed)}"
                selected.append(f"(sum({alias}) FILTER ({last}))::DOUBLE AS {alias}")
            else:
                place = f"list_position([{', '.join(map(literal, self.periods))}], period)"
                day = "coalesce(first_day - DATE '1800-01-01', 0)"
                recency = f"(({place}::BIGINT << 20) + {day})::HUGEINT * {2**63} + piece"
                selected.append(f"arg_max({alias}, {recency}) FILTER ({closed}) AS {alias}")
        return selected

    def _lines(self, known: Lookback) -> str:
        tests = [one_of("period", known.begun)]
        if later := [period for period in self.periods if period not in known.begun]:
            tests.append(f"NOT coalesce({one_of('own_period', later)}, false)")
        if known.day:
            day = date_literal(known.day)
            tests.append(
                f"coalesce(greatest(date, paid) < {day}, {one_of('period', known.closed)})"
            )
        return f"(FROM {self.lines} WHERE {' AND '.join(tests)})"

    def _claims(self, known: Lookback) -> str:
        """The known claims of each member and period, by the rules of the portfolio's own rows."""
        claims = self._lines(known)
        if any(file.id for file in self.data.claims_files):
            claims = f"""(SELECT member, period, benefit, sum(cost) AS cost FROM {claims}
                GROUP BY member, period, benefit, id, CASE WHEN id IS NULL THEN line_id END)"""
        sums = []
        for i, benefit in enumerate(self.benefits):
            own = f"benefit = {literal(benefit)}"
            count = f"count(*) FILTER ({own} AND cost > 0)"
            count = f"least({count}, 1)" if self.data.count == "users" else count
            sums += [f"{count} AS claims_{i}, greatest(sum(cost) FILTER ({own}), 0) AS cost_{i}"]
        return f"(SELECT member, period, {', '.join(sums)} FROM {claims} GROUP BY member, period)"


def _cover(data: DataSection, portfolio: Portfolio, periods: Sequence[str], index: str) -> str:
    def day(column: str, end: int) -> str:
        spans = portfolio.spans or {}
        cases = [f"WHEN {literal(p)} THEN {date_literal(span[end])}" for p, span in spans.items()]
        return f"coalesce({column}, CASE period {' '.join(cases)} END)" if cases else column

    selected = ["member", "period", f"exposure::{_YEARS} AS exposure"]
    if data.history and (data.history.columns or data.history.lag.months):
        selected += ["piece", f"{day('cover_start', 0)} AS first_day"]
        selected += [f"{day('cover_end', 1)} AS last_day"]
    for i in range(len(data.outcome_columns)):
        selected += [f"claims_{i}::{_AMOUNT} AS claims_{i}"]
        selected += [f"(cost_{i} * {index})::{_AMOUNT} AS cost_{i}"]
    for alias, kind in stated_kinds(data).items():
        selected += [f"coalesce({alias}, 0)::{_AMOUNT} AS {alias}" if kind == "amount" else alias]
    sources = [portfolio.all_rows]
    if not (data.claims_files or data.has_cover):
        sources.append(_without_exposure(data, portfolio))
    wanted = f"member IS NOT NULL AND {one_of('period', periods)}"
    return " UNION ALL ".join(
        f"SELECT {', '.join(selected)} FROM {source} WHERE {wanted}" for source in sources
    )


def _without_exposure(data: DataSection, portfolio: Portfolio) -> str:
    """Rows that cannot be priced for want of exposure still say what a member had and cost."""
    outcomes = []
    for i in range(len(data.outcome_columns)):
        claims, cost = (f"greatest(coalesce({name}_{i}, 0), 0)" for name in ("claims", "cost"))
        claims = f"({claims} + {cost} > 0)::DOUBLE" if counts_users(data) else claims
        outcomes.append(f"{claims} AS claims_{i}, {cost} AS cost_{i}")
    kept = ["member, period, exposure, cover_start, cover_end", *outcomes, *stated_kinds(data)]
    return f"""(SELECT {", ".join(kept)}, row_id AS piece FROM {portfolio.members.rows}
        WHERE exposure = 0)"""


def _lines(data: DataSection, portfolio: Portfolio, periods: Sequence[str], index: str) -> str:
    selected = ["member, period, own_period, benefit, id, line_id, date, paid"]
    selected += [f"(cost * {index})::{_AMOUNT} AS cost"]
    length = data.history and data.history.codes and data.history.codes.length
    for alias, name in code_names(data).items():
        if alias not in portfolio.line_columns_found:
            raise InputError(f"data.history.codes: no claims file has the column {name!r}.")
        # E11.9 and e119 are one code.
        code = f"upper(replace(replace({alias}, '.', ''), ' ', ''))"
        selected += [f"nullif({f'left({code}, {length})' if length else code}, '') AS {alias}"]
    return f"SELECT {', '.join(selected)} FROM {portfolio.lines} WHERE {one_of('period', periods)}"
