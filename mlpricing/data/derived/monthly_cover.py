"""The rows' exposure by calendar month, and each month's unpaid claims shared among the rows."""

import datetime
from dataclasses import dataclass
from functools import cached_property

import duckdb
import numpy as np
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.periods import DAYS_A_YEAR, months_on
from mlpricing.errors import InputError

MOST_MONTHS = 1200


def month_of(day: datetime.date) -> int:
    return 12 * day.year + day.month - 1


@dataclass(frozen=True)
class MonthlyCover:
    """`groups` has the sums of the rows that share `period`, `cover_start` and `cover_end`.

    A group's exposure lies evenly on its days, from `first` to before `after`. These and `edges`,
    the months' bounds, are ordinal days.
    """

    groups: pd.DataFrame
    first: np.ndarray
    after: np.ndarray
    edges: np.ndarray
    as_of: datetime.date

    @classmethod
    def of(
        cls,
        connection: duckdb.DuckDBPyConnection,
        data: DataSection,
        portfolio: Portfolio,
        as_of: datetime.date,
        first_month: int,
    ) -> "MonthlyCover":
        outcomes = [f"{n}_{i}" for i in range(len(portfolio.benefits)) for n in ("claims", "cost")]
        sums = (f"sum({n}::DECIMAL(38, 9))::DOUBLE AS {n}" for n in ("exposure", *outcomes))
        groups = connection.execute(
            f"""SELECT period, cover_start, cover_end, max(exposure) AS longest, {", ".join(sums)},
                    cover_start - DATE '0001-01-01' + 1 AS first,
                    cover_end - DATE '0001-01-01' + 1 AS after
                FROM {portfolio.rows} GROUP BY 1, 2, 3 ORDER BY 1, 2, 3"""
        ).df()
        if not data.has_cover:
            groups[["first", "after"]] = _days_of_periods(
                connection, data, portfolio, groups, as_of
            )
        first, after = groups["first"].to_numpy(int), groups["after"].to_numpy(int)
        last_month = max(month_of(as_of), month_of(datetime.date.fromordinal(after.max() - 1)))
        if last_month - first_month >= MOST_MONTHS:
            raise InputError("data.exposure: cover lasts too long to be completed. Set `until`.")
        start = datetime.date(first_month // 12, first_month % 12 + 1, 1)
        edges = [
            months_on(start, month).toordinal() for month in range(last_month - first_month + 2)
        ]
        return cls(groups, first, after, np.array(edges), as_of)

    def in_month(self, month: int | np.integer) -> np.ndarray:
        """Each group's exposure in that month."""
        low, high = self.edges[month : month + 2]
        days = np.maximum(np.minimum(self.after, high) - np.maximum(self.first, low), 0)
        return self.groups["exposure"].to_numpy() * days / (self.after - self.first)

    @cached_property
    def by_month(self) -> np.ndarray:
        return np.array([self.in_month(month).sum() for month in range(len(self.edges) - 1)])

    def elapsed(self, known_to: datetime.date) -> np.ndarray:
        """Give the part of each month before both cover and payments have stopped."""
        end = max(self.after.max(), known_to.toordinal() + 1)
        return np.minimum((end - self.edges[:-1]) / np.diff(self.edges), 1)

    def period_shares(self) -> dict[str | None, np.ndarray]:
        place, periods = pd.factorize(self.groups["period"], use_na_sentinel=False)
        sums = np.array([np.bincount(place, self.in_month(m)) for m in range(len(self.by_month))])
        shares = sums.T / np.where(self.by_month > 0, self.by_month, 1)
        return {None if pd.isna(p) else p: own for p, own in zip(periods, shares, strict=True)}

    def spread(
        self, column: str, paid: np.ndarray, added: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each group: a multiplier of `column`, and an amount to add per unit of exposure.

        A month's addition goes to those covered in it, by their own rate over all their months.
        Scaling only that month's lines would multiply their noise. Where none of them has any
        amount yet, it goes by exposure alone.
        """
        covered = np.flatnonzero(self.by_month > 0)
        nearest = covered[np.abs(np.arange(len(added))[:, None] - covered).argmin(axis=1)]
        paid, added = (np.bincount(nearest, each, len(added)) for each in (paid, added))
        usual = sum(self.in_month(m) * max(paid[m], 0) / self.by_month[m] for m in covered)
        amount = self.groups[column].to_numpy()
        relative = np.divide(amount, usual, out=np.zeros(len(amount)), where=usual > 0)
        scaled, flat = np.zeros(len(amount)), np.zeros(len(amount))
        for month in np.flatnonzero(added):
            exposure = self.in_month(month)
            if (expected := exposure * relative).any():
                scaled += added[month] * expected / expected.sum()
            else:
                flat += max(added[month], 0) * exposure / exposure.sum()
        times = 1 + np.divide(scaled, amount, out=np.zeros(len(amount)), where=amount > 0)
        return np.maximum(times, 0), flat / self.groups["exposure"].to_numpy()


def _days_of_periods(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    portfolio: Portfolio,
    groups: pd.DataFrame,
    as_of: datetime.date,
) -> list[tuple[int, int]]:
    """Without dates of cover, a row covers its period, or else the months of that one's claims."""
    spans: dict = dict(portfolio.spans or {})
    if not spans:
        query = f"""SELECT period, min(date), max(date) FROM {portfolio.lines}
            WHERE date IS NOT NULL GROUP BY period"""
        spans = {
            period: (months_on(first, 0), months_on(last, 1))
            for period, first, last in connection.execute(query).fetchall()
        }
    since = min(file.since or datetime.date.min for file in data.claims_files).toordinal()
    until = max(file.until or datetime.date.max for file in data.claims_files).toordinal() + 1
    days = []
    for period, longest in zip(groups["period"], groups["longest"], strict=True):
        span = spans.get(None if pd.isna(period) else period)
        if span is None:
            raise InputError(
                f"data.claims_file.paid: the period {period} has neither days nor dated claims, "
                "so it cannot be completed. Leave it out with data.where."
            )
        first = max(span[0].toordinal(), since)
        after = max(min(span[1].toordinal(), until), first + 1)
        # The exposure of a period under way is counted either to date, or to the period's end.
        today = as_of.toordinal() + 1
        to_date = first < today < after and first + longest * DAYS_A_YEAR < (today + after) / 2
        days.append((first, today if to_date else after))
    return days
