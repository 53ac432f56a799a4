"""Each member row's exposure, as SQL over the columns that were read.

Every kind of exposure gives the same columns: `exposure_read`, the part of it in use as `exposure`,
`cover_start` and `cover_end` (the day after the last), and the `reason` to set the row aside.
Dates add `kept_share`: the study's share of the cover that a cost without a date belongs to.
"""

import datetime

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, MemberMonths, Snapshots
from mlpricing.data.database import literal
from mlpricing.data.periods import DAYS_A_YEAR, period_label, period_start, unit_length
from mlpricing.scoring.values.headers import Column

# Warehouses mark an unknown start, or cover still in force, with dates beyond these.
_EARLIEST_START = "DATE '1900-01-02'"
_OPEN_END = "DATE '2099-01-01'"
# By `inclusive`, the first day without cover.
_DAY_AFTER = {
    False: "end_day",
    True: "end_day + 1",
    "month": "last_day(end_day) + 1",
    "year": "make_date(year(end_day) + 1, 1, 1)",
}
# More months than lie between those two dates: a row's pieces are numbered below it.
PIECES_A_ROW = 4096


def exposure_columns(data: DataSection) -> dict[str, Column]:
    if isinstance(data.exposure, CoverDates):
        return {
            "start_day": Column(data.exposure.start, "date"),
            "end_day": Column(data.exposure.end, "date"),
        }
    if isinstance(data.exposure, Snapshots):
        return {"snapshot_day": Column(data.exposure.month, "date")}
    if isinstance(data.exposure, MemberMonths):
        return {"months": Column(data.exposure.months, "number")}
    if isinstance(data.exposure, str):
        return {"years": Column(data.exposure, "number")}
    return {}


def with_exposure(relation: str, data: DataSection, within_period: bool) -> str:
    """`relation` with its exposure. `within_period` keeps only the cover in a row's own period."""
    if isinstance(data.exposure, CoverDates):
        return _from_dates(relation, data.exposure, within_period, data.year_starts)
    start = end = "NULL::DATE"
    if isinstance(data.exposure, Snapshots):
        start = "date_trunc('month', snapshot_day)::DATE"
        end = "last_day(snapshot_day) + 1"
        years = f"CASE WHEN snapshot_day IS NOT NULL THEN {literal(1 / 12)} END"
    elif isinstance(data.exposure, MemberMonths):
        years = "months / 12"
    else:
        years = "years" if isinstance(data.exposure, str) else literal(data.exposure)
    return f"""
        SELECT *, {years} AS exposure_read, exposure_read AS exposure,
            {start} AS cover_start, {end} AS cover_end,
            CASE WHEN exposure IS NULL THEN 'missing_exposure'
                WHEN exposure < 0 THEN 'negative_exposure'
                WHEN exposure = 0 THEN 'zero_exposure' END AS reason
        FROM {relation}"""


def prorates(data: DataSection) -> bool:
    return isinstance(data.exposure, CoverDates) and bool(data.exposure.prorate)


def date_literal(day: datetime.date | None) -> str:
    return f"{literal(day and day.isoformat())}::DATE"


def cut_into_periods(relation: str, unit: str, year_starts: int | None) -> str:
    """One piece of each row for every period that its cover touches."""
    first = f"{period_start('cover_start', unit, year_starts)}::TIMESTAMP"
    return f"""
        SELECT * EXCLUDE (first_day) REPLACE (
            {period_label("first_day", unit, year_starts)} AS period,
            piece + date_diff('month', {first}, first_day) AS piece,
            greatest(cover_start, first_day::DATE) AS cover_start,
            least(cover_end, (first_day + {unit_length(unit)})::DATE) AS cover_end,
            (least(cover_end, (first_day + {unit_length(unit)})::DATE)
                - greatest(cover_start, first_day::DATE)) / {literal(DAYS_A_YEAR)} AS exposure)
        FROM (
            SELECT *, unnest(generate_series(
                {first}, (cover_end - 1)::TIMESTAMP, {unit_length(unit)}
            )) AS first_day
            FROM {relation})"""


def _from_dates(
    relation: str, cover: CoverDates, within_period: bool, year_starts: int | None
) -> str:
    # `greatest` and `least` skip a NULL, which here is a bound that was not given.
    first = since = date_literal(cover.since)
    last = until = f"({date_literal(cover.until)} + 1)"
    # A cost without a date is that of its whole period, or else of all the row's cover.
    opens = closes = "NULL"
    period_outside = "false"
    if within_period:
        first = f"greatest({since}, period_start)"
        last = f"least({until}, period_end)"
        opens = "period_start"
        closes = "period_end"
        period_outside = f"period_start >= {until} OR period_end <= {since}"
    elif cover.cut:
        opens = period_start(since, cover.cut, year_starts)
        closes = period_start(date_literal(cover.until), cover.cut, year_starts)
        closes = f"({closes} + {unit_length(cover.cut)})::DATE"
    return f"""
        SELECT *,
            CASE WHEN start_day >= {_EARLIEST_START} THEN start_day
                WHEN start_day IS NOT NULL THEN {first} END AS whole_start,
            coalesce(end_day >= {_OPEN_END}, true) AS in_force,
            CASE WHEN NOT in_force THEN {_DAY_AFTER[cover.inclusive]}
                WHEN {last} IS NOT NULL THEN greatest({last}, whole_start) END AS whole_end,
            greatest(whole_start, {first}) AS cover_start,
            least(whole_end, {last}) AS cover_end,
            (whole_end - whole_start) / {literal(DAYS_A_YEAR)} AS exposure_read,
            (cover_end - cover_start) / {literal(DAYS_A_YEAR)} AS exposure,
            (cover_end - cover_start)
                / (least(whole_end, {closes}) - greatest(whole_start, {opens})) AS kept_share,
            CASE WHEN whole_start IS NULL THEN 'missing_exposure'
                WHEN whole_end IS NULL THEN 'open_cover'
                WHEN whole_end < whole_start THEN 'negative_exposure'
                WHEN whole_end = whole_start AND NOT in_force THEN 'zero_exposure'
                WHEN whole_start >= {until} OR (whole_end <= {since} AND NOT in_force)
                    OR {period_outside} THEN 'outside_study'
                WHEN exposure <= 0 THEN 'outside_period' END AS reason
        FROM {relation}"""
