"""Claim lines summed by month of care and months of delay to payment."""

import datetime
from dataclasses import dataclass

import duckdb
import numpy as np
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.accounting.selection import Selection
from mlpricing.data.derived.monthly_cover import MOST_MONTHS, month_of
from mlpricing.data.derived.payments import Payments
from mlpricing.errors import InputError

# What one member is paid in one cell may add this share of all the cost through the factors, or
# else as much as this many usual payments. A larger payment has an excess.
_MOST_INFLUENCE = 0.005
_USUAL_PAYMENTS = 10
# Even a prompt payment moves its own month, and the trend that the youngest months follow.
_LEAST_LEVERAGE = 0.5
# So many of the largest payments show how slowly the excess is paid.
_LARGE_PAYMENTS = 30
_CELL = "benefit, known_to, selected, month, delay"


@dataclass(frozen=True)
class Triangle:
    """One outcome of the lines of one benefit that are known up to one day, that of the last month.

    Periods that `where` leaves out still show how claims develop, so they are in `pattern`.
    `in_use` has the rest. Both hold `excess`, the part of single payments that is too large to
    develop, which is given apart for each.
    """

    outcome: str
    benefit: int
    known_to: datetime.date
    pattern: np.ndarray
    in_use: np.ndarray
    pattern_excess: np.ndarray
    excess_in_use: np.ndarray
    # How many times as much of the excess is unpaid as of the rest.
    slowness: float
    # By month of care, the lines in use that wait for their payment.
    waiting: np.ndarray
    # For each cell, the number of members in use who were paid.
    members: np.ndarray

    @property
    def column(self) -> str:
        return f"{self.outcome}_{self.benefit}"

    @property
    def capped(self) -> np.ndarray:
        """The pattern that development is learned from."""
        return self.pattern - self.pattern_excess


def month_name(month: int) -> str:
    return f"{month // 12}-{month % 12 + 1:02}"


def padded(amounts: np.ndarray, months: int) -> np.ndarray:
    """Bring a list by month, or a triangle, to that many months."""
    kept = amounts[(slice(months),) * amounts.ndim]
    return np.pad(kept, (0, months - len(kept))).astype(float)


def read_triangles(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    portfolio: Portfolio,
    payments: Payments,
    as_of: datetime.date,
) -> tuple[int, list[Triangle]]:
    """Give the first month of care, and the triangles that start with it."""
    by_member = _by_member(data, portfolio, payments)
    sums = connection.execute(
        f"""SELECT {_CELL}, sum(claims)::DOUBLE AS claims, sum(cost)::DOUBLE AS cost,
                count(*) FILTER (cost <> 0) AS members, max(abs(cost))::DOUBLE AS largest
            FROM {by_member} GROUP BY {_CELL} ORDER BY {_CELL}"""
    ).df()
    if sums["delay"].isna().all():
        raise InputError(
            f"data.claims_file.paid: no claim in use has a day of care and a payment by {as_of}."
        )
    first = int(sums["month"].min())
    if month_of(as_of) - first + 1 > MOST_MONTHS:
        raise InputError(
            f"data.claims_file: care starts in {month_name(first)} and payments run to {as_of}, "
            f"and the limit is {MOST_MONTHS} months. Correct the days, or set `as_of`."
        )
    sums["month"] -= first
    sums["cap"] = np.inf
    for _, own in sums.dropna().groupby(["benefit", "known_to"]):
        leverage = _leverage(own, month_of(own["known_to"].iloc[0]) - first + 1)
        share = max(_MOST_INFLUENCE, _USUAL_PAYMENTS / max(own["members"].sum(), 1))
        influence = share * own["cost"].abs().sum()
        sums.loc[own.index, "cap"] = influence / np.maximum(leverage, _LEAST_LEVERAGE)
    sums["excess"] = _excess(connection, by_member, sums, first)

    triangles = []
    for place, benefit in enumerate(portfolio.benefits):
        of_benefit = sums[sums["benefit"] == benefit]
        for day in sorted(set(of_benefit["known_to"].dt.date)) or [as_of]:
            own = of_benefit[of_benefit["known_to"].dt.date == day]
            size = max(month_of(day) - first + 1, 1)
            triangles += [_triangle(own, name, place, day, size) for name in ("cost", "claims")]
    return first, triangles


def _triangle(
    sums: pd.DataFrame, outcome: str, benefit: int, known_to: datetime.date, size: int
) -> Triangle:
    def square(cells: pd.DataFrame, column: str) -> np.ndarray:
        month = cells["month"].to_numpy(int)
        delay = np.clip(cells["delay"].to_numpy(int), 0, size - 1 - month)
        found = np.zeros((size, size))
        np.add.at(found, (month, delay), cells[column].to_numpy(float))
        return found

    paid = sums[sums["delay"].notna()]
    if outcome == "claims":
        paid = paid.assign(excess=0.0)
    in_use = paid[paid["selected"]]
    waiting = sums[sums["delay"].isna() & sums["selected"]]
    return Triangle(
        outcome=outcome,
        benefit=benefit,
        known_to=known_to,
        pattern=square(paid, outcome),
        in_use=square(in_use, outcome),
        pattern_excess=square(paid, "excess"),
        excess_in_use=square(in_use, "excess"),
        slowness=_slowness(paid, size),
        waiting=np.bincount(waiting["month"].to_numpy(int), waiting[outcome].to_numpy(float)),
        members=square(in_use, "members"),
    )


def _leverage(cells: pd.DataFrame, size: int) -> np.ndarray:
    """Give, for each cell, how many times the chain ladder expects one of its payments again.

    It does so, in proportion, in every month that has not reached that delay. So the leverage is
    vast for the delays that only the oldest months show.
    """
    by_month = np.bincount(cells["month"].to_numpy(int), cells["members"], size)
    reached = np.maximum(by_month.cumsum()[::-1], 1)
    by_delay = by_month.sum() / reached - 1
    return by_delay[np.clip(cells["delay"].to_numpy(int), 0, size - 1)]


def _slowness(cells: pd.DataFrame, size: int) -> float:
    """Compare the leverage of the largest payments with that of all, counting at most 1."""
    if not cells["excess"].any():
        return 1.0
    leverage = np.clip(_leverage(cells, size), 0, 1)
    capped = (cells["cost"] - cells["excess"]).abs()
    usual = leverage @ capped / capped.sum()
    largest = np.argsort(-cells["largest"].to_numpy(), kind="stable")[:_LARGE_PAYMENTS]
    return float(leverage[largest].mean() / usual) if usual > 0 else 1.0


def _excess(
    connection: duckdb.DuckDBPyConnection, by_member: str, sums: pd.DataFrame, first: int
) -> np.ndarray:
    """Sum each cell's excess. Of a payment or refund of k times the cap, cap / k is developed."""
    excess = np.zeros(len(sums))
    cells = sums[sums["largest"] > sums["cap"]].reset_index(names="place")
    if cells.empty:
        return excess
    connection.register("capped_cells", cells.assign(month=cells["month"] + first))
    found = connection.execute(
        f"""SELECT place, sum((own.cost - cap * cap / own.cost)::DECIMAL(38, 9))::DOUBLE
            FROM {by_member} own JOIN capped_cells USING ({_CELL})
            WHERE abs(own.cost) > cap GROUP BY place"""
    ).fetchall()
    connection.unregister("capped_cells")
    for place, amount in found:
        excess[place] = amount
    return excess


def _by_member(data: DataSection, portfolio: Portfolio, payments: Payments) -> str:
    """Give SQL for each member's claims and cost in each cell. Unpaid lines have no delay."""
    lines = payments.dated(_alike_lines(data, portfolio))
    keys = "benefit, known_to, selected, member"
    paid = f"(FROM {lines} WHERE paid IS NOT NULL OR waiting)"
    amounts = f"SELECT {keys}, date, paid, (cost > 0)::INTEGER AS claims, cost FROM {paid}"
    if any(file.id for file in data.claims_files):
        amounts = f"""SELECT {keys}, date, paid, 0 AS claims, cost FROM {paid} UNION ALL
            SELECT benefit, max(known_to), selected, member, min(date), min(paid),
                (sum(cost) > 0.000001)::INTEGER, 0
            FROM {paid}
            GROUP BY benefit, selected, member, piece, id, CASE WHEN id IS NULL THEN line_id END"""
    # Each month of delay ends on the day of the month of the extract, so the last is a whole one.
    late = "(day(paid) > day(known_to) AND known_to < last_day(known_to))::INTEGER"
    return f"""(
        SELECT {keys}, 12 * year(date) + month(date) - 1 AS month,
            date_diff('month', date, paid) + {late} AS delay,
            sum(claims) AS claims, sum(cost::DECIMAL(18, 6)) AS cost
        FROM ({amounts}) WHERE date <= known_to OR (paid IS NULL AND date IS NOT NULL)
        GROUP BY 1, 2, 3, 4, 5, 6)"""


def _alike_lines(data: DataSection, portfolio: Portfolio) -> str:
    """Keep the lines of such members as `where` keeps: others may be paid faster."""
    if (rows := alike_rows(data, portfolio)) is None:
        return str(portfolio.lines)
    return f"(FROM {portfolio.lines} WHERE piece IN (SELECT piece FROM {rows}))"


def alike_rows(data: DataSection, portfolio: Portfolio) -> str | None:
    """Give SQL for the rows that `where` would keep if it named no period. None stands for all."""
    selection = Selection.of(data)
    if not selection.tests:
        return None
    passing = f"SELECT row_id FROM {portfolio.members.rows} WHERE {selection.sql(ages=False)}"
    return f"""(FROM {portfolio.all_rows}
        WHERE selected OR (row_id IN ({passing}) AND {selection.sql(ages=True)}))"""
