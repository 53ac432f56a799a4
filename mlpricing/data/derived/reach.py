"""Whether the files hold as much of the past as a model learned from. Less of it looks healthy."""

import datetime

import pandas as pd

from mlpricing.data.accounting.exposure import date_literal
from mlpricing.data.derived.lookback import Lookback
from mlpricing.data.derived.past import Past
from mlpricing.data.derived.payments import abrupt_end

_ADVICE = "Add the later files, or fit with data.history.lag."
# An extract may end this many days early, as it does before holidays.
_DAYS_OF_GRACE = 15
# The latest care is missing from any extract of payments.
_DAYS_TO_FIRST_PAYMENT = 60
# A period lacks claims if it has under this share of the usual number, and this many are usual.
_SHARE_OF_USUAL = 0.5
_CLAIMS_TO_TELL = 50


def shortfall(past: Past, period: str) -> str | None:
    """Say how the past falls short of what a price of `period` expects, if it does."""
    known = past.lookback(period)
    if known.last is None:
        ends = f" Before that, the data ends in {known.begun[-1]}." if known.begun else ""
        return (
            f"the data lacks the period that the history of {period} is taken from, so its members "
            f"are priced without it.{ends} Add that period's files, and leave it out with "
            "data.where; or fit with data.history.lag."
        )
    if known.day and (ends_early := _early_ends(past, known, known.day)):
        what, end = ends_early[0]
        days = (known.day - end).days - 1
        return (
            f"{what} known up to {end}, but the model expects them up to {days} days later for "
            f"{period}, so members look healthier and prices are too low. {_ADVICE}"
        )
    if (share := _share_of_usual(past, known)) < _SHARE_OF_USUAL:
        return (
            f"{known.last} has only {share:.0%} of the claims that earlier periods lead one to "
            f"expect. If the files end too early, members look healthier and the prices of "
            f"{period} are too low. {_ADVICE}"
        )
    return None


def _early_ends(past: Past, known: Lookback, day: datetime.date) -> list[tuple[str, datetime.date]]:
    """List what stops well before the `day` on which the price is set, and when."""
    last_day = day - datetime.timedelta(1)
    timelines = []
    if past.lines:
        has_payments = any(file.paid for file in past.data.claims_files)
        for_care = _DAYS_TO_FIRST_PAYMENT if has_payments else _DAYS_OF_GRACE
        timelines += [("claims are", past.lines, "paid", _DAYS_OF_GRACE)]
        timelines += [("claims are", past.lines, "date", for_care)]
    codes = past.data.history and past.data.history.codes
    if past.coded and codes and codes.date:
        timelines += [("codes are", past.coded, "date", _DAYS_OF_GRACE)]
    ends = []
    for what, relation, column, grace in timelines:
        daily = past.connection.execute(
            f"""SELECT {column} AS day, count(*) AS members FROM {relation}
                WHERE {column} <= {date_literal(last_day)} GROUP BY day"""
        ).df()
        if len(daily) and (
            end := abrupt_end(daily, last_day, grace) or _quiet_end(daily, last_day)
        ):
            ends.append((what, end))
    if payments := past.payments.get(str(known.last)):
        ends += [
            (f"claims of {payments.label(own)} are", day) for own, day in payments.ends.items()
        ]
    [(covered,)] = past.connection.execute(f"SELECT max(last_day) - 1 FROM {past.cover}").fetchall()
    if covered:
        ends.append(("members' cover and claims are", covered))
    return [(what, end) for what, end in ends if (last_day - end).days > _DAYS_OF_GRACE]


def _quiet_end(daily: pd.DataFrame, until: datetime.date) -> datetime.date | None:
    """Give the last day of lines that are too few to stop abruptly, if it is early."""
    days = daily["day"].sort_values()
    longest = days.diff().max()
    silence = pd.Timestamp(until) - days.iloc[-1]
    is_early = silence > 2 * longest and silence.days > _DAYS_TO_FIRST_PAYMENT
    return days.iloc[-1].date() if is_early else None


def _share_of_usual(past: Past, known: Lookback) -> float:
    """Compare the last period's claims with the others', for files whose days do not tell."""
    files = past.data.claims_files
    if files and all(file.date for file in files) and known.day:
        return 1.0
    benefits = range(len(past.benefits))
    last, whole = (
        " + ".join(f"coalesce({span}_claims_{i}, 0)" for i in benefits) for span in ("last", "all")
    )
    [(claims, exposure, all_claims, all_exposure)] = past.connection.execute(
        f"""SELECT sum({last}), sum(last_exposure), sum({whole}), sum(all_exposure)
            FROM {past.sums(known, [])}"""
    ).fetchall()
    earlier = (all_exposure or 0) - (exposure or 0)
    if not exposure or earlier < 1e-6:
        return 1.0
    usual = exposure * (all_claims - claims) / earlier
    return float(claims / usual) if usual >= _CLAIMS_TO_TELL else 1.0
