"""Members' earlier cover and claims, summed as far as a later period may know them."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import duckdb

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates
from mlpricing.data.accounting.exposure import date_literal
from mlpricing.data.accounting.inspection import counts_users
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.accounting.selection import one_of
from mlpricing.data.database import column_types, literal, store_on_disk
from mlpricing.data.derived.codes import (
    Groups,
    coded_lines,
    coded_table,
    one_code_a_row,
    whole_cells,
)
from mlpricing.data.derived.history_columns import load_with_history, outcome_kinds, stated_kinds
from mlpricing.data.derived.lookback import Lookback, lookback
from mlpricing.data.derived.payments import Payments
from mlpricing.data.periods import in_time_order

# Decimals add up the same in any order.
_AMOUNT = "DECIMAL(18, 6)"
_YEARS = "DECIMAL(18, 12)"


@dataclass(frozen=True)
class PastFiles:
    """A portfolio that holds some of the past, and the settings that read it."""

    data: DataSection
    portfolio: Portfolio


@dataclass(frozen=True)
class PastRules:
    """How a model states the past."""

    # For some periods, SQL for the multiplier that states their cost in the model's money.
    index: Callable[[Sequence[str]], str]
    # For rows with these factors' columns, SQL for their usage under a shock over the usual one.
    usage: Callable[[Mapping[str, str]], str]
    groups: Groups | None
    # Whether the model is of release 0.2, and must be given its history as it learned it: with
    # unpaid lines, one code to a cell, and further columns as they stand in the rows.
    as_read: bool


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
    # A row for each code that a member was given, with its `period`, `date` and `paid`.
    coded: str | None
    # By alias, each further column's kind: numeric, categorical or amount.
    kinds: Mapping[str, str]
    # Whether the `usage` of `cover` is other than 1.
    shocked: bool
    # As in `PastRules`.
    as_read: bool
    # By period, the payments of the first files that have it.
    payments: Mapping[str, Payments]

    @classmethod
    def of(
        cls,
        connection: duckdb.DuckDBPyConnection,
        files: Sequence[PastFiles],
        targets: Sequence[str],
        rules: PastRules,
    ) -> "Past":
        """Gather all that `targets` may know. Where `files` overlap, the first count."""
        data = files[0].data
        readers = [_PastReader(connection, each.data, each.portfolio, rules) for each in files]
        periods = in_time_order({period for each in readers for period in each.rows.all_periods})
        wanted = {each for target in targets for each in lookback(target, periods, data).begun}
        covers = [store_on_disk(connection, "past_cover", own.cover(wanted)) for own in readers]
        cover = functools.reduce(functools.partial(_with_other_cover, connection), covers)
        lines = None
        if found := [query for own in readers if (query := own.lines(wanted))]:
            stored = [store_on_disk(connection, "past_lines", query) for query in found]
            lines = functools.reduce(functools.partial(_with_other_lines, connection), stored)
        coded = None
        if data.history and data.history.codes:
            union = " UNION ALL ".join(f"({own.codes()})" for own in readers)
            coded = store_on_disk(connection, "past_codes", union)
        types = column_types(connection, cover)
        kinds = {
            alias: "categorical" if types[alias] == "VARCHAR" else kind.replace("auto", "numeric")
            for alias, kind in stated_kinds(data).items()
        }
        return cls(
            connection=connection,
            data=data,
            periods=periods,
            benefits=list(dict.fromkeys(name for own in readers for name in own.rows.benefits)),
            cover=cover,
            lines=lines,
            coded=coded,
            kinds=kinds,
            shocked=rules.usage({}) != "1",
            as_read=rules.as_read,
            payments={
                period: own.payments
                for own in reversed(readers)
                for period in own.rows.all_periods
                if own.payments
            },
        )

    def lookback(self, period: str) -> Lookback:
        return lookback(period, self.periods, self.data)

    def sums(self, known: Lookback, codes: Sequence[str]) -> str:
        """Give SQL with a row for each member who had cover.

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
                FROM {self._claims(known, outcomes)} GROUP BY member) USING (member)"""
        if codes:
            flags = (f"bool_or(code = {literal(code)}) AS has_{i}" for i, code in enumerate(codes))
            query += f""" LEFT JOIN (SELECT member, {", ".join(flags)} FROM {self.codes(known)}
                WHERE {one_of("code", codes)} GROUP BY member) USING (member)"""
        return f"(FROM {query})"

    def codes(self, known: Lookback) -> str:
        """Give SQL for the `member` and `code` of each diagnosis that is known."""
        later = one_of("period", [period for period in self.periods if period not in known.begun])
        return f"""(SELECT member, code FROM {self.coded}
            WHERE NOT coalesce({later}, false) AND {_is_known(known)})"""

    def _cover(self, known: Lookback) -> str:
        rows = f"{self.cover} WHERE {one_of('period', known.begun)}"
        if known.begun == known.closed:
            return f"(FROM {rows})"
        day = date_literal(known.day)
        # By days, a full year's share would tell a leap year from the others.
        length = _days_between if self.as_read else _months_between
        known_part = length("first_day", f"least(last_day, {day})")
        share = f"{known_part} / {length('first_day', 'last_day')}"
        return f"""(SELECT * REPLACE ((exposure * {share})::{_YEARS} AS exposure)
            FROM {rows} AND first_day < {day})"""

    def _further(self, known: Lookback) -> list[str]:
        """A row's own columns are known only once it has ended, and its period too."""
        ended = f"coalesce(row_end <= {date_literal(known.day)}, true)"
        closed = f"{one_of('period', known.closed)} AND {ended}"
        selected = []
        for alias, kind in self.kinds.items():
            if kind == "amount":
                last = f"period = {literal(known.last_closed)} AND {ended}"
                selected.append(f"(sum({alias}) FILTER ({last}))::DOUBLE AS {alias}")
            else:
                place = f"list_position([{', '.join(map(literal, self.periods))}], period)"
                day = "coalesce(first_day - DATE '1800-01-01', 0)"
                recency = f"(({place}::BIGINT << 20) + {day})::HUGEINT * {2**63} + piece"
                selected.append(f"arg_max({alias}, {recency}) FILTER ({closed}) AS {alias}")
        return selected

    def _claims(self, known: Lookback, outcomes: Sequence[str]) -> str:
        """Sum the known claims of each member and period, as the portfolio's own rows do."""
        later = one_of("own_period", [each for each in self.periods if each not in known.begun])
        claims = f"""(FROM {self.lines} WHERE {one_of("period", known.begun)}
            AND NOT coalesce({later}, false) AND {_is_known(known)})"""
        if any(file.id for file in self.data.claims_files):
            claims = f"""(SELECT member, period, benefit, sum(cost) AS cost FROM {claims}
                GROUP BY member, period, benefit, id, CASE WHEN id IS NULL THEN line_id END)"""
        sums = []
        for i, benefit in enumerate(self.benefits):
            own = f"benefit = {literal(benefit)}"
            count = f"count(*) FILTER ({own} AND cost > 0)"
            count = f"least({count}, 1)" if self.data.count == "users" else count
            sums += [f"{count} AS claims_{i}, greatest(sum(cost) FILTER ({own}), 0) AS cost_{i}"]
        summed = f"(SELECT member, period, {', '.join(sums)} FROM {claims} GROUP BY member, period)"
        if not self.shocked:
            return summed
        usage = f"(SELECT member, period, min(usage) AS usage FROM {self.cover} GROUP BY ALL)"
        usual = [f"({name} / coalesce(usage, 1))::{_AMOUNT} AS {name}" for name in outcomes]
        return f"""(SELECT member, period, {", ".join(usual)}
            FROM {summed} LEFT JOIN {usage} USING (member, period))"""


def _days_between(start: str, end: str) -> str:
    return f"({end} - {start})"


def _months_between(start: str, end: str) -> str:
    """Give SQL for the calendar months from one day to another, with their fractions."""

    def into_month(day: str) -> str:
        return f"(day({day}) - 1) / day(last_day({day}))"

    return f"(date_diff('month', {start}, {end}) + {into_month(end)} - {into_month(start)})"


def _is_known(known: Lookback) -> str:
    """Give SQL for whether a line's days, or else its period, lie before the price is set."""
    closed = one_of("period", known.closed)
    if known.day is None:
        return closed
    return f"coalesce(greatest(date, paid) < {date_literal(known.day)}, {closed})"


def _with_other_cover(connection: duckdb.DuckDBPyConnection, first: str, other: str) -> str:
    """Add the rows of the members and periods, or of the earlier days, that `first` lacks."""
    query = f"""FROM {first} UNION ALL FROM {other}
        WHERE {_lacking_in(first)} OR last_day <= (SELECT min(first_day) FROM {first})"""
    return store_on_disk(connection, "past_cover", query)


def _with_other_lines(connection: duckdb.DuckDBPyConnection, first: str, other: str) -> str:
    """Add likewise the lines that `first` lacks. It may hold only the latest payments."""
    query = f"""FROM {first} UNION ALL SELECT * REPLACE (-line_id AS line_id) FROM {other}
        WHERE {_lacking_in(first)}
            OR greatest(date, paid) < (SELECT min(greatest(date, paid)) FROM {first})"""
    return store_on_disk(connection, "past_lines", query)


def _lacking_in(relation: str) -> str:
    return f"hash(member, period) NOT IN (SELECT hash(member, period) FROM {relation})"


@dataclass(frozen=True)
class _PastReader:
    """Makes the queries for one portfolio's part of the past."""

    connection: duckdb.DuckDBPyConnection
    data: DataSection
    portfolio: Portfolio
    rules: PastRules

    @functools.cached_property
    def rows(self) -> Portfolio:
        """The portfolio, read again if it sets rows aside for want of a weight or insured value."""
        wanting = "NOT coalesce(weight > 0 AND insured_value > 0, false)"
        if (self.data.weight or self.data.insured_value) and self._has_rows(wanting):
            return self._read_again()
        return self.portfolio

    @functools.cached_property
    def _charged(self) -> Portfolio:
        """The portfolio, read again if claim lines belong to rows that have no exposure."""
        if self.data.claims_files and not self.data.has_cover and self._has_rows("exposure = 0"):
            return self._read_again(exposure=1.0)
        return self.rows

    @functools.cached_property
    def payments(self) -> Payments | None:
        lines = self._charged.read_lines
        return Payments.of(self.connection, self.data, lines) if lines else None

    def cover(self, wanted: set[str]) -> str:
        data = self.data
        periods = sorted(wanted & set(self.rows.all_periods))
        multipliers = {"claims": "1", "cost": self.rules.index(periods) if periods else "1"}

        def restated(amount: str, outcome: str) -> str:
            return f"{amount} * {multipliers[outcome]} / usage"

        selected = [f"member, period, exposure::{_YEARS} AS exposure, usage"]
        selected += [f"{self._day('cover_start', 0)} AS first_day"]
        selected += [f"{self._day('cover_end', 1)} AS last_day"]
        for i in range(len(data.outcome_columns)):
            for name in ("claims", "cost"):
                selected.append(f"({restated(f'{name}_{i}', name)})::{_AMOUNT} AS {name}_{i}")
        outcomes = {} if self.rules.as_read else outcome_kinds(data)
        if kinds := stated_kinds(data):
            selected.append("piece, row_end")
        for alias, kind in kinds.items():
            amount = f"coalesce({alias}, 0) * share_of_row"
            if alias in outcomes:
                amount = restated(amount, outcomes[alias])
            selected.append(f"({amount})::{_AMOUNT} AS {alias}" if kind == "amount" else alias)
        sources = [
            f"SELECT *, {self.rules.usage(self.rows.columns)} AS usage FROM {self._pieces()}"
        ]
        if not data.has_cover and not (data.claims_files and self.rules.as_read):
            sources.append(self._without_exposure())
        return " UNION ALL ".join(
            f"""SELECT {", ".join(selected)} FROM ({source})
                WHERE member IS NOT NULL AND {one_of("period", periods)}"""
            for source in sources
        )

    def lines(self, wanted: set[str]) -> str | None:
        if not (self.payments and (lines := self._charged.lines)):
            return None
        if not self.rules.as_read:
            lines = f"(FROM {self.payments.dated(lines)} WHERE NOT waiting)"
        periods = sorted(wanted & set(self.rows.all_periods))
        index = self.rules.index(periods) if periods else "1"
        return f"""SELECT member, period, own_period, benefit, id, line_id, date, paid,
                (cost * {index})::{_AMOUNT} AS cost
            FROM {lines} WHERE {one_of("period", periods)}"""

    def codes(self) -> str:
        assert self.data.history and self.data.history.codes
        codes = self.data.history.codes
        if self.rules.as_read:
            return whole_cells(self.data, self.portfolio, codes)
        if codes.path is None:
            assert self.payments
            lines = coded_lines(self.data, self._charged, self.payments)
        else:
            lines = coded_table(self.connection, self.data, codes, self.rows)
        return one_code_a_row(self.connection, f"({lines})", codes, self.rules.groups)

    def _has_rows(self, condition: str) -> bool:
        if self.rules.as_read:
            return False
        query = f"FROM {self.portfolio.members.rows} WHERE {condition} LIMIT 1"
        return bool(self.connection.execute(query).fetchall())

    def _read_again(self, **changes: float) -> Portfolio:
        data = self.data.model_copy(update={"weight": None, "insured_value": None, **changes})
        return load_with_history(self.connection, data)

    def _day(self, column: str, end: int) -> str:
        """Give SQL for a row's day of cover in `column`, or else for that of its period."""
        spans = self.rows.spans or {}
        cases = [f"WHEN {literal(p)} THEN {date_literal(span[end])}" for p, span in spans.items()]
        return f"coalesce({column}, CASE period {' '.join(cases)} END)" if cases else column

    def _pieces(self) -> str:
        """Give each piece the `row_end` of the row that it was cut from, and its `share_of_row`."""
        data = self.data
        members = self.rows.members
        is_cut = isinstance(data.exposure, CoverDates) and data.cut and not members.file_periods
        if self.rules.as_read or not (is_cut and stated_kinds(data)):
            return f"(SELECT *, NULL::DATE AS row_end, 1 AS share_of_row FROM {self.rows.all_rows})"
        ends = f"""(SELECT row_id, exposure_read,
            CASE WHEN in_force THEN DATE '9999-12-31' ELSE whole_end END AS row_end
            FROM {members.rows})"""
        return f"""(SELECT *, exposure / exposure_read AS share_of_row
            FROM {self.rows.all_rows} JOIN {ends} USING (row_id))"""

    def _without_exposure(self) -> str:
        """Rows that cannot be priced for want of exposure still say what a member had and cost."""
        kept = ["member, period, exposure, cover_start, cover_end", *stated_kinds(self.data)]
        for i in range(len(self.data.outcome_columns)):
            claims, cost = (f"greatest(coalesce({name}_{i}, 0), 0)" for name in ("claims", "cost"))
            claims = f"({claims} + {cost} > 0)::DOUBLE" if counts_users(self.data) else claims
            kept.append(f"{claims} AS claims_{i}, {cost} AS cost_{i}")
        later = self.rows.members.horizon.is_later()
        return f"""SELECT {", ".join(kept)}, row_id AS piece, {self.rules.usage({})} AS usage,
                NULL::DATE AS row_end, 1 AS share_of_row
            FROM {self.rows.members.rows} WHERE exposure = 0 AND NOT {later}"""
