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
from mlpricing.data.derived.monthly_cover import MonthlyCover
from mlpricing.data.derived.payment_doubts import payment_doubts
from mlpricing.data.derived.triangles import Triangles, month_name, read_triangles
from mlpricing.errors import InputError

COMPLETION = "completion.csv"


@dataclass(frozen=True)
class Completion:
    """The cost of all benefits together. No sum is weighted."""

    as_of: datetime.date
    # The content of completion.csv, with a row for each month of care.
    table: pd.DataFrame
    # The cost paid so far, by month of care and months of delay.
    triangle: pd.DataFrame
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


def complete(
    connection: duckdb.DuckDBPyConnection, data: DataSection, portfolio: Portfolio
) -> tuple[Portfolio, Completion | None]:
    """The portfolio with its rows completed, where the claims have days of payment."""
    if not any(file.paid for file in data.claims_files) or not portfolio.summary.used.cost:
        return portfolio, None
    if portfolio.as_of is None:
        raise InputError("data.claims_file.paid: the column holds no day of payment.")
    as_of, benefits = portfolio.as_of, range(len(portfolio.benefits))
    triangles = read_triangles(connection, data, portfolio, as_of)
    cover = MonthlyCover.of(connection, data, portfolio, as_of, triangles.first_month)
    months, first = len(cover.by_month), triangles.first_month + 1 - (data.year_starts or 1)
    # A member who has a first claim is not counted again, so users have no triangle.
    outcomes = ["cost"] if data.count == "users" else ["cost", "claims"]
    found, ladders = {}, []
    for column in (f"{outcome}_{i}" for outcome in outcomes for i in benefits):
        development = Development.of(triangles.of_all_rows[column]).spanning(months)
        paid = _padded(triangles.in_use[column].sum(axis=1), months)
        found[column] = development.complete(paid, cover.by_month, cover.elapsed, first)
        ladders += [development.chain_ladder(paid)] if column.startswith("cost") else []
    added = {name: _addition(own, triangles.undated[name]) for name, own in found.items()}

    costs = [f"cost_{i}" for i in benefits]
    completion = _completion(
        as_of, triangles, cover, [found[name] for name in costs], ladders, [added[n] for n in costs]
    )
    figures: dict[str, Any] = {
        "as_of": as_of.isoformat(),
        "cost": round(completion.cost, 6),
        "claims": round(float(sum(added[name].sum() for name in added if name not in costs)), 6),
        "std_error": round(float(np.sqrt(completion.covariance.sum())), 6),
        "chain_ladder": {
            "cost": round(float(sum((own.ultimate - own.paid).sum() for own in ladders)), 6),
            "std_error": round(float(np.hypot.reduce([own.std_error for own in ladders])), 6),
        },
    }
    summary = portfolio.summary.adjusted("completion", figures)
    summary = summary.noting(*payment_doubts(triangles, cover, completion.table, len(costs)))
    rows = _completed_rows(connection, portfolio.rows, cover, found, added)
    return dataclasses.replace(portfolio, rows=rows, summary=summary), completion


def _padded(by_month: np.ndarray, months: int) -> np.ndarray:
    return np.pad(by_month, (0, months - len(by_month)))


def _addition(found: Ultimates, undated: np.ndarray) -> np.ndarray:
    """Lines that wait for their payment are in the rows already, and are not added again."""
    unpaid = found.ultimate - found.paid
    return unpaid - np.clip(_padded(undated, len(unpaid)), 0, np.maximum(unpaid, 0))


def _completed_rows(
    connection: duckdb.DuckDBPyConnection,
    rows: str,
    cover: MonthlyCover,
    found: Mapping[str, Ultimates],
    added: Mapping[str, np.ndarray],
) -> str:
    groups = cover.groups[["period", "cover_start", "cover_end"]].copy()
    for name, addition in added.items():
        groups[f"times_{name}"], groups[f"plus_{name}"] = cover.spread(
            name, found[name].paid, addition
        )
    connection.register("completed_groups", groups)
    typed = (
        "period::VARCHAR AS period, cover_start::DATE AS cover_start, cover_end::DATE AS cover_end"
    )
    table, _ = store(connection, "completing", f"SELECT * REPLACE ({typed}) FROM completed_groups")
    connection.unregister("completed_groups")
    changed = ", ".join(f"{n} * times_{n} + exposure * plus_{n} AS {n}" for n in added)
    alike = " AND ".join(f"own.{key} IS NOT DISTINCT FROM kind.{key}" for key in groups.columns[:3])
    query = f"SELECT own.* REPLACE ({changed}) FROM {rows} own JOIN {table} kind ON {alike}"
    return view(connection, "completed", query)


def _completion(
    as_of: datetime.date,
    triangles: Triangles,
    cover: MonthlyCover,
    found: Sequence[Ultimates],
    ladders: Sequence[Ultimates],
    added: Sequence[np.ndarray],
) -> Completion:
    paid, covariance = (
        np.sum([getattr(own, n) for own in found], 0) for n in ("paid", "covariance")
    )
    ultimate = paid + np.sum(added, axis=0)
    table = pd.DataFrame(
        {
            "month": [month_name(triangles.first_month + i) for i in range(len(paid))],
            "paid": paid,
            "factor": np.divide(ultimate, paid, out=np.where(ultimate, np.nan, 1), where=paid != 0),
            "ultimate": ultimate,
            "std_error": np.sqrt(covariance.diagonal()),
            "chain_ladder": np.sum([own.ultimate for own in ladders], axis=0),
            "method": np.where(
                np.any([own.expected for own in found], axis=0), "expected", "chain_ladder"
            ),
        }
    )
    so_far = np.sum([triangles.in_use[f"cost_{i}"] for i in range(len(found))], 0).cumsum(axis=1)
    delays = np.arange(len(so_far))
    so_far[delays[:, None] + delays >= len(so_far)] = np.nan
    used = np.flatnonzero((cover.by_month > 0) | (ultimate != 0))
    kept = slice(used[0], used[-1] + 1)
    return Completion(
        as_of,
        table[kept].reset_index(drop=True),
        pd.DataFrame(so_far, table["month"][: len(so_far)]).iloc[kept],
        covariance[kept, kept],
        {period: share[kept] for period, share in cover.period_shares().items()},
    )
