"""What in the days of payment may leave the completed cost wrong."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlpricing.data.accounting.problems import Problem, some
from mlpricing.data.derived.monthly_cover import MonthlyCover, month_of
from mlpricing.data.derived.payments import Payments
from mlpricing.data.derived.triangles import Triangle, month_name, padded

# The share of the cost or the exposure beyond which a doubt is worth a warning.
_NOTABLE = 0.01
# Of a usual month's payments: so few after the last usual month are strays.
_STRAYS = 0.02
# With this many claims in a usual month, one without any is no accident.
_BUSY_MONTH = 10
# A month is old once no more than this share of it is unpaid. By chance, that may be twice what is
# expected.
_NEARLY_PAID = 0.1
_CHANCE_OF_WAITING = 2
# A month lacks its payments if it has under this share of the months around it, which have at
# least so many.
_MISSING_SHARE = 0.2
_PAID_A_MONTH = 20
_MONTHS_AROUND = 6


def payment_doubts(
    payments: Payments,
    triangles: Sequence[Triangle],
    first_month: int,
    cover: MonthlyCover,
    table: pd.DataFrame,
    unpaid: np.ndarray,
) -> list[Problem]:
    """List the doubts. `table` is that of completion.csv, and `unpaid` is by month of care."""
    size = month_of(cover.as_of) - first_month + 1
    costs = [own for own in triangles if own.outcome == "cost"]
    counts = [own for own in triangles if own.outcome == "claims"]
    capped = np.sum([padded(own.capped, size) for own in costs], axis=0)
    claims = np.sum([padded(own.pattern, size) for own in counts], axis=0)
    waiting = np.sum([padded(own.waiting, len(cover.by_month)) for own in costs], axis=0)
    ultimate = float(table["ultimate"].sum())
    found = (
        _short_triangle(capped, ultimate),
        _undated_lines(waiting, unpaid, cover, ultimate),
        _cover_after_as_of(cover, size, table),
        _care_ends_early(claims.sum(axis=1), cover, table, first_month),
        _stray_payments(payments, table) or _payments_stop(capped, cover, first_month),
        _files_end_early(payments, cover, ultimate),
        _months_without_payments(payments),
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


def _undated_lines(
    waiting: np.ndarray, unpaid: np.ndarray, cover: MonthlyCover, ultimate: float
) -> Problem | None:
    """Any extract has recent lines that wait for payment. Old ones may only lack its day."""
    usual = cover.by_month * ultimate / cover.by_month.sum()
    is_old = unpaid <= _NEARLY_PAID * usual
    surplus = (waiting - _CHANCE_OF_WAITING * np.maximum(unpaid, 0))[is_old].sum()
    if surplus <= _NOTABLE * ultimate:
        return None
    return Problem.warning(
        "claim_without_payment",
        title=f"Lines without a day of payment hold {waiting.sum() / ultimate:.1%} of the cost",
        advice="They count as unpaid, and as no history, but many are older than unpaid claims "
        "are. If they only lack the day, recent months are too low by up to that share: fill in "
        "data.claims_file.paid.",
        count=int(np.count_nonzero(waiting)),
        unit="month",
        cost=waiting.sum(),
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


def _stray_payments(payments: Payments, table: pd.DataFrame) -> Problem | None:
    added = (table["ultimate"] - table["paid"]).sum()
    if not payments.before_strays or added <= _NOTABLE * table["ultimate"].sum():
        return None
    stops = [f"{payments.names[file]} on {day}" for file, day in payments.before_strays.items()]
    return Problem.warning(
        "payments_stop_early",
        title=f"Payments stop in {some(stops)}, but for a few much later days",
        advice="That is taken for the day of the extract, and the later lines for unpaid. If it is "
        "not, recent months are too high. Set data.claims_file.as_of to the day of the extract.",
        count=len(stops),
        unit="file",
    )


def _files_end_early(payments: Payments, cover: MonthlyCover, ultimate: float) -> Problem | None:
    """Warn where the cost of much cover is only the expected one."""
    early = []
    share = 0.0
    for stream, day in payments.ends.items():
        days = np.clip(cover.edges[1:] - day.toordinal() - 1, 0, np.diff(cover.edges))
        later = cover.by_month @ (days / np.diff(cover.edges)) / cover.by_month.sum()
        daily = payments.daily
        own = daily[(daily["file"] == stream.file) & (daily["benefit"] == stream.benefit)]
        if later > _NOTABLE:
            early.append(f"{payments.label(stream)} on {day}")
            share += later * own["cost"].sum() / daily["cost"].sum()
    if share <= _NOTABLE:
        return None
    return Problem.warning(
        "file_ends_early",
        title=f"Payments end in {some(early)}, before the others of {cover.as_of}",
        advice=f"Their later cost, about {share:.1%} of all, is what earlier months lead one to "
        "expect. Take a later extract. If those claims have really ceased, give that file "
        f"`as_of: {cover.as_of}` under data.claims_file.",
        count=len(early),
        unit="file",
        cost=share * ultimate,
    )


def _months_without_payments(payments: Payments) -> Problem | None:
    """Look at all the payments, and at those of each benefit and each entry of `claims_file`."""
    daily = payments.daily
    daily = daily.assign(
        month=12 * daily["day"].dt.year + daily["day"].dt.month - 1,
        entry=[id(payments.entries[file]) for file in daily["file"]],
        whole=0,
    )
    by_view = [
        pd.concat([_lacking_cost(own) for _, own in daily.groupby(view)]).groupby(level=0).sum()
        for view in ("whole", "benefit", "entry")
    ]
    lacking = pd.concat(by_view).groupby(level=0).max()
    share = lacking.sum() / (abs(daily["cost"].sum()) or 1)
    if share <= _NOTABLE / 2:
        return None
    months = [month_name(int(month)) for month in lacking.index]
    return Problem.warning(
        "month_without_payments",
        title=f"Payments are missing in {some(months)}, though the months around have many",
        advice=f"If a file of payments is left out, the cost is about {share:.1%} too low, and "
        "that of those months' care by far more. Add it under data.claims_file.path.",
        count=len(months),
        unit="month",
        cost=lacking.sum(),
    )


def _lacking_cost(daily: pd.DataFrame) -> pd.Series:
    """Estimate what is missing in each month that has hardly a payment, and is not made up for."""
    months = range(daily["month"].min(), daily["month"].max() + 1)
    sums = daily.groupby("month")[["members", "cost"]].sum().reindex(months, fill_value=0)
    members = sums["members"].to_numpy()
    lacking = {}
    for place in range(1, len(months) - 1):
        before = members[:place][members[:place] > 0][-_MONTHS_AROUND:]
        after = members[place + 1 :][members[place + 1 :] > 0][:_MONTHS_AROUND]
        usual = min(np.median(before), np.median(after))
        is_missing = usual >= _PAID_A_MONTH and members[place] < _MISSING_SHARE * usual
        if is_missing and after[0] < 1.5 * max(before[-1], np.median(before)):
            lacking[months[place]] = (usual - members[place]) * sums["cost"].sum() / members.sum()
    # So many empty months are a schedule, or a season.
    if len(lacking) > len(months) / 4:
        lacking = {}
    return pd.Series(lacking, dtype=float)
