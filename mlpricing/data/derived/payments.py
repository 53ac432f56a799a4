"""What the days of payment mean: placeholders, days that stand for months, and where files end."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import duckdb
import numpy as np
import pandas as pd

from mlpricing.config.claims_file import ClaimsFile
from mlpricing.config.data import DataSection
from mlpricing.data.accounting.claim_lines import Lines
from mlpricing.data.accounting.exposure import date_literal
from mlpricing.data.accounting.selection import one_of
from mlpricing.data.accounting.sources import ROWS_A_FILE
from mlpricing.data.database import literal

# Nothing is paid over a year ahead. Such a day, as 1900-01-01 or 1970-01-01, marks an unpaid line.
_PLACEHOLDER = "coalesce(paid < date - 366, year(paid) <= 1970)"
_FILE = f"(line_id // {ROWS_A_FILE})"
# A pause is no accident if it outlasts the past year's longest by a week, and this many members
# would have been paid in its first two months.
_SPARE_DAYS = 7
_PAYMENTS_MISSED = 20
# Payments after a pause of two months are strays if they are on so few days, or so few of all.
_TWO_MONTHS = 62
_STRAY_DAYS = 5
_STRAY_SHARE = 0.005
# A benefit that has been silent for longer, while its file went on, has been withdrawn.
_HALF_A_YEAR = 185


@dataclass(frozen=True)
class Stream:
    """The lines of one benefit in one file. Files are numbered through all of `claims_file`."""

    file: int
    benefit: str


@dataclass(frozen=True)
class Payments:
    """When a portfolio's claims were paid, and up to which day that is known."""

    # The day of the latest extract. None without any day of payment.
    as_of: datetime.date | None
    # The last day of each stream that ends before `as_of`.
    ends: Mapping[Stream, datetime.date]
    # The last day of each file in which a few later days are mistyped, or mark unpaid lines.
    before_strays: Mapping[int, datetime.date]
    # By `file`, `benefit` and `day` of payment: about how many `members` were paid, and the `cost`.
    daily: pd.DataFrame
    # Each file's name, and the entry of `claims_file` that reads it.
    names: Sequence[str]
    entries: Sequence[ClaimsFile]
    # SQL for a line's day of payment.
    paid: str

    @classmethod
    def of(
        cls, connection: duckdb.DuckDBPyConnection, data: DataSection, lines: Lines
    ) -> "Payments":
        tables = list(zip(data.claims_files, lines.tables, strict=True))
        entries = [entry for entry, table in tables for _ in table.files]
        names = [name for _, table in tables for name in table.files]
        stated = next((entry.as_of for entry in entries if entry.as_of), None)
        daily, paid = _daily_payments(connection, lines, entries, stated)
        before_strays = {}
        last_days = daily.groupby("file")["day"].max()
        for file, own in [] if stated else daily.groupby("file"):
            if day := abrupt_end(own, own["day"].max(), _TWO_MONTHS):
                before_strays[int(str(file))] = day
                daily = daily.drop(own.index[own["day"] > pd.Timestamp(day)])
        as_of = None
        ends = {}
        if len(daily):
            as_of = lines.as_of if stated else daily["day"].max().date()
            ends = _early_ends(daily, entries, stated)
        # Strays matter only where they would have set the day of the extract.
        before_strays = {
            file: day for file, day in before_strays.items() if last_days[file].date() > as_of
        }
        return cls(
            as_of=as_of,
            ends={stream: day for stream, day in ends.items() if as_of and day < as_of},
            before_strays=before_strays,
            daily=daily,
            names=names,
            entries=entries,
            paid=paid,
        )

    def dated(self, lines: str) -> str:
        """Give SQL for `lines`, with `paid` empty unless it is known that they were paid then.

        They gain `known_to`, the last day of their stream, and `waiting`: whether they are unpaid.
        """
        cases = "".join(
            f"WHEN {_FILE} = {own.file} AND benefit = {literal(own.benefit)} THEN DATE '{day}' "
            for own, day in self.ends.items()
        )
        known_to = date_literal(self.as_of)
        if cases:
            known_to = f"CASE {cases} ELSE {known_to} END"
        # A file without `paid` is taken as complete.
        with_days = [file for file, entry in enumerate(self.entries) if entry.paid]
        paid = f"CASE WHEN {self.paid} <= {known_to} THEN {self.paid} END"
        return f"""(SELECT * REPLACE ({paid} AS paid), {known_to} AS known_to,
            {one_of(_FILE, with_days)} AND {paid} IS NULL AS waiting FROM {lines})"""

    def label(self, stream: Stream) -> str:
        name = self.names[stream.file]
        shared = self.daily.loc[self.daily["file"] == stream.file, "benefit"].nunique() > 1
        return f"{stream.benefit} in {name}" if shared else name


def abrupt_end(daily: pd.DataFrame, until: datetime.date, grace: int = 0) -> datetime.date | None:
    """Find the day on which a busy run of `members` by `day` stops short of `until`, if it does.

    Payments that run off grow rare first, so they have no such day. A few strays may follow it.
    """
    by_day = daily.groupby("day")["members"].sum()
    days = by_day.index.to_numpy("datetime64[D]")
    counts = by_day.to_numpy(float)
    pauses = np.diff(days, append=np.datetime64(until, "D")).astype(int)
    for place in np.flatnonzero(pauses > max(grace, _SPARE_DAYS)):
        later = counts[place + 1 :]
        if len(later) > _STRAY_DAYS and later.sum() > _STRAY_SHARE * counts.sum():
            continue
        ago = (days[place] - days[: place + 1]).astype(int)
        longest = pauses[:place][ago[:place] <= 400].max(initial=0)
        missed = counts[: place + 1][ago < 28].sum() / 28 * min(pauses[place], _TWO_MONTHS)
        if pauses[place] > longest + _SPARE_DAYS and missed >= _PAYMENTS_MISSED:
            return days[place].item()
    return None


def _daily_payments(
    connection: duckdb.DuckDBPyConnection,
    lines: Lines,
    entries: Sequence[ClaimsFile],
    stated: datetime.date | None,
) -> tuple[pd.DataFrame, str]:
    """Sum the payments by day, and give SQL for that day."""
    has_days = any(entry.paid for entry in entries)
    daily = connection.execute(
        f"""SELECT {_FILE} AS file, benefit, paid AS day, sum(cost)::DOUBLE AS cost,
                approx_count_distinct(member) AS members,
                bool_or(paid < date OR (paid = date AND day(paid) = 1)) AS before_care
            FROM {lines.name} WHERE {literal(has_days)} AND paid IS NOT NULL AND NOT {_PLACEHOLDER}
            GROUP BY 1, 2, 3 ORDER BY 1, 2, 3"""
    ).df()
    cases = f"WHEN {_PLACEHOLDER} THEN NULL"
    for file, own in daily.groupby("file"):
        if months := _months_a_day_stands_for(own):
            as_of = entries[int(str(file))].as_of or stated
            ends = own["day"] + pd.DateOffset(months=months - 1) + pd.offsets.MonthEnd(0)
            daily.loc[own.index, "day"] = ends.clip(upper=pd.Timestamp(as_of)) if as_of else ends
            end = f"least(last_day(paid + INTERVAL {months - 1} MONTH), {date_literal(as_of)})"
            cases += f" WHEN {_FILE} = {file} AND paid IS NOT NULL THEN {end}"
    return daily, f"(CASE {cases} ELSE paid END)"


def _months_a_day_stands_for(daily: pd.DataFrame) -> int:
    """Payments that are dated by month or quarter share a day, and seem to come before care."""
    days = daily["day"].dt
    if days.day.nunique() > 1 or not daily["before_care"].any():
        return 0
    by_quarter = days.is_quarter_start.all() and days.month.nunique() > 1
    if by_quarter:
        return 3
    return int(days.day.iloc[0] == 1 or daily["day"].nunique() > 1)


def _early_ends(
    daily: pd.DataFrame, entries: Sequence[ClaimsFile], stated: datetime.date | None
) -> dict[Stream, datetime.date]:
    """Find where streams end: on a file's `as_of`, or where they stop while others go on."""
    streams = {
        Stream(int(own["file"].iloc[0]), own["benefit"].iloc[0]): own
        for _, own in daily.groupby(["file", "benefit"])
    }
    last = {stream: own["day"].max().date() for stream, own in streams.items()}
    latest = max(last.values())
    ends: dict[Stream, datetime.date] = {}
    # The latest first, so that a file's sequel is settled before it.
    for stream in sorted(streams, key=last.__getitem__, reverse=True):
        own_day = entries[stream.file].as_of
        of_file = max(day for other, day in last.items() if other.file == stream.file)
        end = abrupt_end(streams[stream], of_file if own_day else latest)
        if end and (end < last[stream] or (of_file - end).days > _HALF_A_YEAR):
            end = None
        sequels = [
            other
            for other in streams
            if end and last[other] > end and _takes_over(streams[other], streams[stream])
        ]
        if sequels:
            end = max(ends.get(other, datetime.date.max) for other in sequels)
        if day := min(filter(None, [end, own_day or stated]), default=None):
            ends[stream] = day
    return ends


def _takes_over(later: pd.DataFrame, earlier: pd.DataFrame) -> bool:
    """Tell a file of the next year, or a benefit's new name, from payments that ran beside them."""
    start = later["day"].iloc[0]
    first = earlier["day"].iloc[0]
    days_after_end = (start - earlier["day"].iloc[-1]).days
    if later["benefit"].iloc[0] != earlier["benefit"].iloc[0]:
        return bool(abs(days_after_end) <= _TWO_MONTHS)
    middle = earlier["day"][earlier["members"].cumsum() >= earlier["members"].sum() / 2].iloc[0]
    return bool(start > first + (middle - first) / 4)
