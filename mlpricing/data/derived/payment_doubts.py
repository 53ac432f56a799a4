"""What in the days of payment may leave the completed cost wrong."""

import numpy as np
import pandas as pd

from mlpricing.data.accounting.problems import Problem
from mlpricing.data.derived.monthly_cover import MonthlyCover
from mlpricing.data.derived.triangles import Triangles, month_name

# The share of the cost or the exposure beyond which a doubt is worth a warning.
_NOTABLE = 0.01
# Of a usual month's payments: so few after the last usual month are strays.
_STRAYS = 0.02
# With this many claims in a usual month, one without any is no accident.
_BUSY_MONTH = 10


def payment_doubts(
    triangles: Triangles, cover: MonthlyCover, table: pd.DataFrame, benefits: int
) -> list[Problem]:
    """`table` is that of completion.csv."""
    costs = [f"cost_{i}" for i in range(benefits)]
    triangle = np.sum([triangles.of_all_rows[name] for name in costs], axis=0)
    claims = np.sum([triangles.of_all_rows[f"claims_{i}"] for i in range(benefits)], axis=0)
    undated = np.sum([triangles.undated[name] for name in costs], axis=0)
    ultimate = float(table["ultimate"].sum())
    found = (
        _short_triangle(triangle, ultimate),
        _undated_lines(undated, ultimate),
        _cover_after_as_of(cover, len(triangle), table),
        _care_ends_early(claims.sum(axis=1), cover, table, triangles.first_month),
        _payments_stop(triangle, cover, triangles.first_month),
    )
    return [problem for problem in found if problem]


def _short_triangle(triangle: np.ndarray, ultimate: float) -> Problem | None:
    if (last := triangle[0, -1] / (triangle[0].sum() or 1)) <= _NOTABLE:
        return None
    return Problem.warning(
        "short_triangle",
        title=f"Claims are still being paid at the longest delay in the data, {len(triangle) - 1} "
        "months",
        advice=f"That month brought {last:.1%} of the cost. Later payments cannot be estimated, so "
        "prices may be too low by as much or more. Add earlier claims and cover, or a severity "
        "factor under premium.",
        count=len(triangle),
        unit="month",
        cost=last * ultimate,
    )


def _undated_lines(undated: np.ndarray, ultimate: float) -> Problem | None:
    if undated.sum() <= _NOTABLE * ultimate:
        return None
    return Problem.warning(
        "claim_without_payment",
        title=f"Lines without a day of payment hold {undated.sum() / ultimate:.1%} of the cost",
        advice="They count as part of what is still to be paid. If they were paid and only lack "
        "the day, recent months are too low by up to that share: fill in data.claims_file.paid.",
        count=int(np.count_nonzero(undated)),
        unit="month",
        cost=undated.sum(),
    )


def _cover_after_as_of(cover: MonthlyCover, known: int, table: pd.DataFrame) -> Problem | None:
    later = cover.by_month[known:]
    if (share := later.sum() / cover.by_month.sum()) <= _NOTABLE:
        return None
    return Problem.warning(
        "cover_after_as_of",
        title=f"{share:.1%} of the exposure lies after the last payments, of {cover.as_of}",
        advice="All its cost is what earlier months lead one to expect. To leave it out, use "
        "data.exposure.until or data.where.",
        count=len(later),
        unit="month",
        cost=table["ultimate"].tail(len(later)).sum(),
    )


def _care_ends_early(
    claims: np.ndarray, cover: MonthlyCover, table: pd.DataFrame, first_month: int
) -> Problem | None:
    """The file may hold the payments of some more months than the care."""
    if not claims.any() or np.median(claims[claims > 0]) < _BUSY_MONTH:
        return None
    last = np.flatnonzero(claims)[-1]
    mature = set(table.loc[table["method"] == "chain_ladder", "month"])
    empty = [m for m in range(last + 1, len(claims)) if month_name(first_month + m) in mature]
    if (share := cover.by_month[empty].sum() / cover.by_month.sum()) <= _NOTABLE:
        return None
    return Problem.warning(
        "care_ends_early",
        title=f"Claims have no care after {month_name(first_month + last)}, though cover and "
        "payments do",
        advice=f"Prices are about {share:.1%} too low. End the study there with "
        "data.exposure.until, or without dates of cover give the exposure up to then and "
        "data.claims_file.until.",
        count=len(empty),
        unit="month",
    )


def _payments_stop(triangle: np.ndarray, cover: MonthlyCover, first_month: int) -> Problem | None:
    """Payments run off once care has ended. Where both stop at once, the extract was taken then."""
    size = len(triangle)
    by_payment = np.array([np.fliplr(triangle).diagonal(size - 1 - m).sum() for m in range(size)])
    if not (by_payment > 0).any():
        return None
    usual = np.median(by_payment[by_payment > 0])
    last = np.flatnonzero(by_payment >= usual / 2)[-1]
    delayed = triangle[:, 1:].sum() > 0.2 * triangle.sum()
    # A month of payment ends on the day of `as_of`, so it may reach into the month after the care.
    had_cover = cover.by_month[max(last - (cover.as_of.day < 28), 0) :].any()
    few = np.abs(by_payment[last + 1 :]).sum() < _STRAYS * usual
    if not (last < size - 1 and delayed and had_cover and few):
        return None
    return Problem.warning(
        "payments_stop_early",
        title=f"Payments all but stop after {month_name(first_month + last)}, well before "
        f"{cover.as_of}",
        advice="If the extract was taken then, the recent months are not completed, and prices are "
        "too low. Set data.claims_file.as_of to the day of the extract.",
        count=size - 1 - last,
        unit="month",
    )
