"""Runs of days with too few claims for their exposure to be chance."""

import datetime
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# A log likelihood ratio that chance passes about once in a thousand tables.
_UNLIKELY = 9.0
# Over a quarter without any claim, once in a hundred suffices.
_QUARTER = 92
_UNLIKELY_QUARTER = 4.6
# Seasons and holidays lower the rate of claims less than this, or for fewer days.
_LOW_SEASON = 0.6
_THIN = 0.4
_THIN_DAYS = 21
_EMPTY_DAYS = 7
# Where payments are made once a month, any may wait that much longer than usual.
_RUN_OF_PAYMENTS = pd.Timedelta(days=31)

Daily = NDArray[np.float64]


@dataclass(frozen=True)
class ClaimsGap:
    """The days from `start` and before `stop` lack this share of their claims."""

    start: int
    stop: int
    lacking: float


def gap_at_end(claims: Daily, exposure: Daily) -> ClaimsGap | None:
    """The last days, if their claims stop or thin out. Both arrays have a value for each day."""
    late, share = (np.cumsum(each[::-1])[::-1] for each in (claims, exposure / exposure.sum()))
    total = claims.sum()
    # Claims may be dated by week or month, so a gap must outlast every earlier pause.
    busy = np.flatnonzero(claims)
    pause = np.zeros(len(claims) + 1)
    pause[busy[1:] + 1] = np.diff(busy)
    pause = np.maximum.accumulate(pause)[:-1]
    length = len(claims) - np.arange(len(claims))
    early = total - late

    def evidence(usual: float) -> Daily:
        """Against the last days' rate being `usual` times that of the earlier ones."""
        chance = usual * share / (usual * share + 1 - share)
        of_late = np.where(late > 0, late * np.log(late / (total * chance)), 0)
        return np.asarray(of_late + early * np.log(early / (total * (1 - chance))))

    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (late / share) / (early / (1 - share))
        uneven = evidence(1)
        unseasonal = evidence(_LOW_SEASON)
    needed = np.where(length > _QUARTER, _UNLIKELY_QUARTER, _UNLIKELY)
    unlikely = np.where(late == 0, uneven > needed, unseasonal > _UNLIKELY)
    lasts = length >= np.maximum(1.5 * pause, np.where(late > 0, _THIN_DAYS, _EMPTY_DAYS))
    found = (pause > 0) & lasts & (ratio < _THIN) & unlikely
    if not found.any():
        return None
    start = int(np.where(found, uneven, 0).argmax())
    return ClaimsGap(start, len(claims), 1 - float(ratio[start]))


def gap_at_start(claims: Daily, exposure: Daily) -> ClaimsGap | None:
    gap = gap_at_end(claims[::-1], exposure[::-1])
    return gap and replace(gap, start=0, stop=len(claims) - gap.start)


def gaps_inside(claims: Daily, exposure: Daily) -> list[ClaimsGap]:
    """Weeks without any claim, as a missing monthly file leaves, where other pauses are short."""
    busy = np.flatnonzero(claims)
    if len(busy) < 3:
        return []
    pauses = np.diff(busy)
    longest = max(_THIN_DAYS, 3 * float(np.quantile(pauses, 0.95)))
    rate = len(busy) / exposure[busy[0] : busy[-1] + 1].sum()
    return [
        ClaimsGap(int(busy[i]) + 1, int(busy[i + 1]), 1.0)
        for i in np.flatnonzero(pauses > longest)
        if rate * exposure[busy[i] + 1 : busy[i + 1]].sum() > 2 * _UNLIKELY
    ]


def payments_begin(
    care: pd.Series, paid: pd.Series, lines: pd.Series | None = None
) -> datetime.date | None:
    """Find the first day of an extract that was chosen by day of payment, if it is one.

    It has the care before that day only where it was paid late. That shows in the delays of later
    care, by which much of the earlier should have been paid sooner. `lines` counts each pair.
    """
    table = pd.DataFrame({"care": care, "paid": paid, "lines": 1 if lines is None else lines})
    table = table[table["paid"].dt.year < 2099].dropna().sort_values("paid")
    if table.empty:
        return None
    # A few days of payment may be mistyped.
    usual = table["paid"][table["lines"].cumsum() >= 0.005 * table["lines"].sum()].iloc[0]
    first = table["paid"][table["paid"] >= usual - _RUN_OF_PAYMENTS].iloc[0]
    due = first - _RUN_OF_PAYMENTS
    early = table[table["care"] < due]
    later = table[table["care"] >= first]
    if early.empty or later.empty:
        return None
    delays = later["lines"].groupby((later["paid"] - later["care"]).dt.days).sum()
    sooner = np.interp(
        (due - early["care"]).dt.days, delays.index, delays.cumsum() / delays.sum(), left=0
    )
    found = early["lines"][early["paid"] < first].sum()
    if sooner @ early["lines"] < 2 * _UNLIKELY + 5 * found:
        return None
    day: datetime.date = first.date()
    # The first days of a month may be holidays.
    return day.replace(day=1) if day.day <= 7 else day
