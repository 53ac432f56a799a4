"""Claim lines summed by month of care and months of delay to payment."""

import datetime
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import duckdb
import numpy as np

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.derived.monthly_cover import MOST_MONTHS, month_of
from mlpricing.errors import InputError


@dataclass(frozen=True)
class Triangles:
    """By column, such as `claims_0` or `cost_0`. The last month is that of `as_of`.

    Rows that `where` leaves out still show how claims develop, so they are in `of_all_rows`.
    `undated` has, by month of care, the lines in use that lack their day of payment.
    """

    first_month: int
    of_all_rows: Mapping[str, np.ndarray]
    in_use: Mapping[str, np.ndarray]
    undated: Mapping[str, np.ndarray]


def month_name(month: int) -> str:
    return f"{month // 12}-{month % 12 + 1:02}"


def read_triangles(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    portfolio: Portfolio,
    as_of: datetime.date,
) -> Triangles:
    sums = connection.execute(_query(data, portfolio, as_of)).df()
    if sums["delay"].isna().all():
        raise InputError(
            f"data.claims_file.paid: no claim in use has a day of care and a payment by {as_of}."
        )
    first = int(sums["month"].min())
    if (size := month_of(as_of) - first + 1) > MOST_MONTHS:
        raise InputError(
            f"data.claims_file: care starts in {month_name(first)} and payments run to {as_of}, "
            f"and the limit is {MOST_MONTHS} months. Correct the days, or set `as_of`."
        )
    everything: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((size, size)))
    in_use: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((size, size)))
    undated: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(size))
    # A file without `paid` is taken as complete.
    waiting = all(file.paid for file in data.claims_files)
    for i, benefit in enumerate(portfolio.benefits):
        own = sums[sums["benefit"] == benefit]
        month, dated = own["month"].to_numpy(int) - first, own["delay"].notna().to_numpy()
        delay = np.clip(own["delay"].fillna(0).to_numpy(int), 0, size - 1 - month)
        for outcome in ("claims", "cost"):
            name, amounts = f"{outcome}_{i}", own[outcome].to_numpy(float)
            chosen = amounts * own["selected"].to_numpy(bool)
            np.add.at(everything[name], (month, delay), amounts * dated)
            np.add.at(in_use[name], (month, delay), chosen * dated)
            np.add.at(undated[name], month, chosen * ~dated * waiting)
    return Triangles(first, everything, in_use, undated)


def _query(data: DataSection, portfolio: Portfolio, as_of: datetime.date) -> str:
    """Each month of delay ends on the day of the month of `as_of`, so the last is a whole one."""
    day = 31 if (as_of + datetime.timedelta(1)).day == 1 else as_of.day
    lines = f"SELECT benefit, selected, date, paid, {{}} FROM {portfolio.lines}"
    amounts = lines.format("(cost > 0)::INTEGER AS claims, cost")
    if any(file.id for file in data.claims_files):
        amounts = f"""{lines.format("0 AS claims, cost")} UNION ALL
            SELECT benefit, selected, min(date), min(paid), (sum(cost) > 0.000001)::INTEGER, 0
            FROM {portfolio.lines}
            GROUP BY benefit, selected, piece, id, CASE WHEN id IS NULL THEN line_id END"""
    return f"""
        SELECT benefit, selected, 12 * year(date) + month(date) - 1 AS month,
            CASE WHEN paid <= DATE '{as_of}' THEN 12 * year(paid) + month(paid) - 1
                + (day(paid) > {day})::INTEGER - (12 * year(date) + month(date) - 1) END AS delay,
            sum(claims)::DOUBLE AS claims, sum(cost::DECIMAL(18, 6))::DOUBLE AS cost
        FROM ({amounts}) WHERE date <= DATE '{as_of}' GROUP BY 1, 2, 3, 4 ORDER BY 1, 2, 3, 4"""
