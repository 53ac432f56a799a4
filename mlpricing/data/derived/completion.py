"""Recent months completed for the claims that are not paid yet."""

import dataclasses
import datetime
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import store, view
from mlpricing.data.derived.chain_ladder import Development, Ultimates
from mlpricing.data.derived.monthly_cover import MonthlyCover, month_of
from mlpricing.data.derived.payment_doubts import payment_doubts
from mlpricing.data.derived.payments import Payments
from mlpricing.data.derived.triangles import Triangle, month_name, padded, read_triangles
from mlpricing.errors import InputError

COMPLETION = "completion.csv"


@dataclass(frozen=True)
class Completion:
    """The cost of all benefits together. No sum is weighted."""

    as_of: datetime.date
    # The content of completion.csv, with a row for each month of care.
    table: pd.DataFrame
    # The cost paid so far, by month of care and months of delay. It shows no few members' cost.
    triangle: pd.DataFrame
    # Whether each month's payments may be those of fewer than `min_members`.
    small: np.ndarray
    covariance: np.ndarray
    # For each period, its share of each month's exposure.
    shares: Mapping[str | None, np.ndarray]

    @property
    def cost(self) -> float:
        """What completion adds."""
        return float((self.table["ultimate"] - self.table["paid"]).sum())

    def relative_error(self, periods: Collection[str] = ()) -> float:
        """The standard error of these periods' cost, or of all, as a share of that cost."""
        own = [share for period, share in self.shares.items() if not periods or period in periods]
        share = sum(own, np.zeros(len(self.table)))
        ultimate = share @ self.table["ultimate"].to_numpy()
        return float(np.sqrt(share @ self.covariance @ share) / ultimate) if ultimate > 0 else 0.0


@dataclass(frozen=True)
class _Developed:
    """What one triangle comes to. All is by month of care."""

    triangle: Triangle
    found: Ultimates
    # By the chain ladder alone, with nothing capped.
    ladder: Ultimates
    # What the rows gain.
    added: np.ndarray


def complete(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    portfolio: Portfolio,
    min_members: int = 1,
) -> tuple[Portfolio, Completion | None]:
    """Complete the portfolio's rows, where the claims have days of payment."""
    has_days = any(file.paid for file in data.claims_files)
    if not (has_days and portfolio.read_lines and portfolio.summary.used.cost):
        return portfolio, None
    payments = Payments.of(connection, data, portfolio.read_lines)
    if (as_of := payments.as_of) is None:
        raise InputError("data.claims_file.paid: the column holds no day of payment.")
    first_month, triangles = read_triangles(connection, data, portfolio, payments, as_of)
    cover = MonthlyCover.of(connection, data, portfolio, as_of, first_month)
    place_in_year = first_month + 1 - (data.year_starts or 1)
    # A member who has a first claim is not counted again, so users are not completed.
    developed = [
        _develop(own, cover, place_in_year)
        for own in triangles
        if own.outcome == "cost" or data.count != "users"
    ]
    costs = [own for own in developed if own.triangle.outcome == "cost"]
    counts = [own for own in developed if own.triangle.outcome == "claims"]
    completion = _completion(first_month, cover, costs, min_members)
    ladders = [own.ladder for own in costs]
    figures: dict[str, Any] = {
        "as_of": as_of.isoformat(),
        "cost": round(completion.cost, 6),
        "claims": round(float(sum(own.added.sum() for own in counts)), 6),
        "std_error": round(float(np.sqrt(completion.covariance.sum())), 6),
        "chain_ladder": {
            "cost": round(float(sum((own.ultimate - own.paid).sum() for own in ladders)), 6),
            "std_error": round(float(np.hypot.reduce([own.std_error for own in ladders])), 6),
        },
    }
    if payments.ends:
        figures["earlier_ends"] = {
            payments.label(stream): day.isoformat() for stream, day in payments.ends.items()
        }
    summary = portfolio.summary.adjusted("completion", figures)
    unpaid = np.sum([own.found.ultimate - own.found.paid for own in costs], axis=0)
    doubts = payment_doubts(payments, triangles, first_month, cover, completion.table, unpaid)
    rows = _completed_rows(connection, portfolio.rows, cover, developed)
    return dataclasses.replace(portfolio, rows=rows, summary=summary.noting(*doubts)), completion


def _develop(triangle: Triangle, cover: MonthlyCover, place_in_year: int) -> _Developed:
    """Develop the capped payments. What is still unpaid then gains the usual share of excess."""
    months = len(cover.by_month)
    paid = padded(triangle.in_use.sum(axis=1), months)
    capped = paid - padded(triangle.excess_in_use.sum(axis=1), months)
    development = Development.of(triangle.capped).spanning(months)
    elapsed = cover.elapsed(triangle.known_to)
    found = development.complete(capped, cover.by_month, elapsed, place_in_year)
    unpaid = found.ultimate - capped
    covariance = found.covariance
    if triangle.pattern_excess.any():
        volume = np.abs(triangle.capped).sum()
        loading = max(1 + triangle.slowness * triangle.pattern_excess.sum() / volume, 0)
        # Excess comes as a compound Poisson sum does, and its share is known no better.
        # A payment and its reversal are of one month of care, and cancel.
        variance = triangle.slowness * (triangle.pattern_excess.sum(axis=1) ** 2).sum() / volume
        of_excess = np.diag(np.abs(unpaid)) + np.outer(unpaid, unpaid) / volume
        covariance = loading**2 * covariance + variance * of_excess
        unpaid = loading * unpaid
    # Lines that wait for their payment are in the rows already, and are not added again.
    waiting = np.clip(padded(triangle.waiting, months), 0, np.maximum(unpaid, 0))
    return _Developed(
        triangle,
        dataclasses.replace(found, paid=paid, ultimate=paid + unpaid, covariance=covariance),
        Development.of(triangle.pattern).spanning(months).chain_ladder(paid),
        unpaid - waiting,
    )


def _completed_rows(
    connection: duckdb.DuckDBPyConnection,
    rows: str,
    cover: MonthlyCover,
    developed: Sequence[_Developed],
) -> str:
    groups = cover.groups[["period", "cover_start", "cover_end"]].copy()
    columns = list(dict.fromkeys(own.triangle.column for own in developed))
    for name in columns:
        parts = [own for own in developed if own.triangle.column == name]
        paid = np.sum([own.found.paid for own in parts], axis=0)
        added = np.sum([own.added for own in parts], axis=0)
        groups[f"times_{name}"], groups[f"plus_{name}"] = cover.spread(name, paid, added)
    connection.register("completed_groups", groups)
    typed = (
        "period::VARCHAR AS period, cover_start::DATE AS cover_start, cover_end::DATE AS cover_end"
    )
    table, _ = store(connection, "completing", f"SELECT * REPLACE ({typed}) FROM completed_groups")
    connection.unregister("completed_groups")
    changed = ", ".join(f"{n} * times_{n} + exposure * plus_{n} AS {n}" for n in columns)
    alike = " AND ".join(f"own.{key} IS NOT DISTINCT FROM kind.{key}" for key in groups.columns[:3])
    query = f"SELECT own.* REPLACE ({changed}) FROM {rows} own JOIN {table} kind ON {alike}"
    return view(connection, "completed", query)


def _completion(
    first_month: int, cover: MonthlyCover, costs: Sequence[_Developed], min_members: int
) -> Completion:
    paid = np.sum([own.found.paid for own in costs], axis=0)
    covariance = np.sum([own.found.covariance for own in costs], axis=0)
    ultimate = paid + np.sum([own.added for own in costs], axis=0)
    table = pd.DataFrame(
        {
            "month": [month_name(first_month + i) for i in range(len(paid))],
            "paid": paid,
            "factor": np.divide(ultimate, paid, out=np.where(ultimate, np.nan, 1), where=paid != 0),
            "ultimate": ultimate,
            "std_error": np.sqrt(covariance.diagonal()),
            "chain_ladder": np.sum([own.ladder.ultimate for own in costs], axis=0),
            "method": np.where(
                np.any([own.found.expected for own in costs], axis=0), "expected", "chain_ladder"
            ),
        }
    )
    size = month_of(cover.as_of) - first_month + 1
    so_far = np.sum([padded(own.triangle.in_use, size) for own in costs], axis=0).cumsum(axis=1)
    members = np.max([padded(own.triangle.members, size) for own in costs], axis=0)
    delays = np.arange(len(so_far))
    so_far[delays[:, None] + delays >= len(so_far)] = np.nan
    so_far[_gives_away(members, min_members)] = np.nan
    most = padded(members.max(axis=1), len(paid))
    used = np.flatnonzero((cover.by_month > 0) | (ultimate != 0))
    kept = slice(used[0], used[-1] + 1)
    return Completion(
        as_of=cover.as_of,
        table=table[kept].reset_index(drop=True),
        triangle=pd.DataFrame(so_far, table["month"][:size]).iloc[kept],
        small=((most > 0) & (most < min_members))[kept],
        covariance=covariance[kept, kept],
        shares={period: share[kept] for period, share in cover.period_shares().items()},
    )


def _gives_away(members: np.ndarray, min_members: int) -> np.ndarray:
    """Mark the sums that differ by few members from the last one shown, or from their month's."""
    hidden = np.zeros(members.shape, bool)
    since = np.zeros(len(members))
    for delay in range(len(members)):
        since = np.maximum(since, members[:, delay])
        later = members[:, delay + 1 :].max(axis=1, initial=0)
        for count in (since, later):
            hidden[:, delay] |= (count > 0) & (count < min_members)
        since[~hidden[:, delay]] = 0
    return hidden
