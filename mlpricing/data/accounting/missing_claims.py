"""Cover at times that the claims do not reach, which makes prices too low."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import duckdb
import numpy as np
import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates
from mlpricing.data.accounting.claim_lines import Lines
from mlpricing.data.accounting.exposure import date_literal
from mlpricing.data.accounting.problems import some
from mlpricing.data.accounting.selection import one_of
from mlpricing.data.accounting.sources import ROWS_A_FILE
from mlpricing.data.database import literal
from mlpricing.data.gaps import (
    ClaimsGap,
    Daily,
    gap_at_end,
    gap_at_start,
    gaps_inside,
    payments_begin,
)
from mlpricing.data.periods import DAYS_A_YEAR, Span

# A smaller error in prices is worth no warning.
NOTABLE = 0.005
# Up to this many lines, a member's lines of one day are counted as one event.
_FEW_LINES = 200_000
_DAY = datetime.timedelta(days=1)


@dataclass(frozen=True)
class Suspicion:
    """The rows that meet `condition`, what is odd about them, and its effect on prices, if any."""

    condition: str
    detail: str
    effect: str


@dataclass(frozen=True)
class _Lack:
    span: Span
    share: float
    detail: str
    key: str = ""


def claims_by_day(connection: duckdb.DuckDBPyConnection, lines: Lines) -> pd.DataFrame | None:
    """`claims` and `cost` by `day`, `period` and `file`; None unless most lines have a day."""
    few = sum(table.rows for table in lines.tables) < _FEW_LINES
    days = connection.execute(
        f"""SELECT date AS day, period, line_id // {ROWS_A_FILE} AS file, sum(cost)::DOUBLE AS cost,
                count({"DISTINCT member" if few else "*"}) AS claims
            FROM {lines.name} WHERE cost > 0 AND outside = 0 GROUP BY ALL"""
    ).df()
    dated = days[days["day"].notna()]
    if dated["claims"].sum() <= days["claims"].sum() / 2:
        return None
    ends = np.cumsum([len(table.files) for table in lines.tables])
    return dated.assign(file=np.searchsorted(ends, dated["file"], side="right"))


def periods_without_cost(
    connection: duckdb.DuckDBPyConnection, rows: str, cost: str, periods: Sequence[str]
) -> Suspicion | None:
    if len(periods) < 2:
        return None
    query = f"SELECT period, sum(exposure), count(*) FILTER ({cost} > 0) FROM {rows} GROUP BY ALL"
    found = {period: sums for period, *sums in connection.execute(query).fetchall()}
    if not (quiet := [period for period in periods if not found[period][1]]):
        return None
    share = sum(found[period][0] for period in quiet) / sum(each[0] for each in found.values())
    expected = share / len(quiet) * sum(each[1] for each in found.values())
    effect = f"Prices may be {share:.1%} too low. Leave the periods out with `data.where`."
    return Suspicion(one_of("period", quiet), some(quiet), effect if expected > 9 else "")


def days_without_claims(
    connection: duckdb.DuckDBPyConnection,
    data: DataSection,
    all_rows: str,
    days: pd.DataFrame,
    spans: Mapping[str, Span] | None,
    lines: Lines,
) -> Suspicion | None:
    """Rows without dates of cover are spread evenly over their period, which `spans` must give."""
    if data.has_cover:
        cover = f"SELECT exposure, weight, selected, period, cover_start, cover_end FROM {all_rows}"
    else:
        if not spans or _are_policy_years(days, spans):
            return None
        bounds = [
            " ".join(f"WHEN {literal(name)} THEN DATE '{span[i]}'" for name, span in spans.items())
            for i in (0, 1)
        ]
        cover = f"""SELECT exposure, weight, selected, period, CASE period {bounds[0]} END
            AS cover_start, CASE period {bounds[1]} END AS cover_end FROM {all_rows}"""
    first, exposure = _exposure_by_day(connection, cover)
    lacks = list(_lacks(first, exposure, days, lines, _first_paid(connection, lines)))
    if not lacks:
        return None
    lost = " + ".join(f"{literal(each.share)} * {_exposure_in(data, each.span)}" for each in lacks)
    by_period = connection.execute(
        f"""SELECT period, sum(weight * ({lost})), sum(weight * exposure) FROM ({cover})
            WHERE selected GROUP BY period ORDER BY period"""
    ).fetchall()
    if not by_period:
        return None
    share = sum(each[1] for each in by_period) / sum(each[2] for each in by_period)
    period, part, whole = max(by_period, key=lambda each: each[1] / each[2])
    if part / whole < NOTABLE:
        return None
    worst = f", and {part / whole:.1%} for {period}" if len(by_period) > 1 else ""
    keys = ", ".join(f"`exposure.{each.key}`" for each in lacks if each.key)
    mend = "Add the claims, or leave that time out of the exposure, as `data.where` can."
    if keys and isinstance(data.exposure, CoverDates):
        mend = f"Add the claims, or set {keys}."
    if any(each.share < 1 and "until" in each.key for each in lacks):
        mend += " If they are not paid yet, `claims_file.paid` completes them."
    if data.has_cover:
        condition = " OR ".join(f"{_exposure_in(data, each.span)} > 0" for each in lacks)
    else:
        condition = one_of("period", [period for period, part, _ in by_period if part > 0])
    effect = f"Prices may be {share:.1%} too low{worst}. {mend}"
    return Suspicion(condition, "; ".join(each.detail for each in lacks), effect)


def _first_paid(connection: duckdb.DuckDBPyConnection, lines: Lines) -> datetime.date | None:
    """Find the day on which the payments begin, if the lines were chosen by it."""
    if not lines.as_of:
        return None
    query = f"SELECT date, paid, count(*) AS lines FROM {lines.read} WHERE cost > 0 GROUP BY ALL"
    pairs = connection.execute(query).df()
    return payments_begin(pairs["date"], pairs["paid"], pairs["lines"])


def _are_policy_years(days: pd.DataFrame, spans: Mapping[str, Span]) -> bool:
    """Whether claims are stated in the period in which their cover began, and outlast it."""
    ends = pd.to_datetime(days["period"].map({name: span[1] for name, span in spans.items()}))
    return bool(days["claims"][days["day"] >= ends].sum() > 0.02 * days["claims"].sum())


def _exposure_by_day(
    connection: duckdb.DuckDBPyConnection, cover: str
) -> tuple[datetime.date, Daily]:
    """The first day of cover, and the exposure of each day from then."""
    changes = connection.execute(
        f"""SELECT unnest([cover_start, cover_end]) AS day, unnest([daily, -daily]) AS change
            FROM (SELECT cover_start, cover_end, sum(exposure) / (cover_end - cover_start) AS daily
                FROM ({cover}) GROUP BY cover_start, cover_end)"""
    ).df()
    first = changes["day"].min()
    daily = np.cumsum(np.bincount((changes["day"] - first).dt.days, changes["change"]))[:-1]
    return first.date(), np.where(daily > 1e-9 * daily.max(), daily, 0.0)


def _lacks(
    first: datetime.date,
    exposure: Daily,
    days: pd.DataFrame,
    lines: Lines,
    first_paid: datetime.date | None,
) -> Iterator[_Lack]:
    def daily(part: pd.DataFrame) -> Daily:
        places = (part["day"] - pd.Timestamp(first)).dt.days
        inside = places.between(0, len(exposure) - 1)
        counts = np.bincount(places[inside], part["claims"][inside], len(exposure))
        return np.where(exposure > 0, counts, 0.0)

    def span(gap: ClaimsGap) -> Span:
        return first + gap.start * _DAY, first + gap.stop * _DAY

    claims = daily(days)
    start = gap_at_start(claims, exposure)
    end = gap_at_end(claims, exposure)
    before = (first_paid - first).days if first_paid else 0
    if (
        first_paid
        and 0 < before < len(claims)
        and exposure[:before].any()
        and claims[before:].any()
    ):
        rates = [claims[part].sum() / exposure[part].sum() for part in np.s_[:before, before:]]
        start = ClaimsGap(0, before, max(0.0, 1 - rates[0] / rates[1]))
        detail = f"payments begin on {first_paid}, so earlier care is there only if paid late"
        yield _Lack(span(start), start.lacking, detail, f"since: {first_paid}")
    elif start:
        verb = "begin on" if start.lacking == 1 else "are few before"
        day = span(start)[1]
        yield _Lack(span(start), start.lacking, f"claims {verb} {day}", f"since: {day}")
    # With days of payment, completion makes up for the last months, and says so itself.
    if end and not lines.as_of:
        verb = "end on" if end.lacking == 1 else "are few after"
        day = span(end)[0] - _DAY
        yield _Lack(span(end), end.lacking, f"claims {verb} {day}", f"until: {day}")
    for hole in gaps_inside(claims, exposure):
        if (not start or hole.start >= start.stop) and (not end or hole.stop <= end.start):
            begins, after = span(hole)
            yield _Lack(span(hole), 1.0, f"none from {begins} to {after - _DAY}")
    if end or lines.as_of:
        return
    # Of two tables for the same time, as of drugs and of visits, one may end sooner.
    for file, own in days.groupby("file"):
        beside = days[(days["file"] != file) & (days["day"] <= own["day"].median())]
        gap = gap_at_end(daily(own), exposure) if len(beside) else None
        if gap and gap.lacking == 1:
            day = span(gap)[0] - _DAY
            share = own["cost"].sum() / days["cost"][days["day"] <= pd.Timestamp(day)].sum()
            earlier, later = (
                days["cost"][(days["file"] != file) & side].sum() / exposure[part].sum()
                for side, part in (
                    (days["day"] <= pd.Timestamp(day), slice(gap.start)),
                    (days["day"] > pd.Timestamp(day), slice(gap.start, None)),
                )
            )
            # A table that takes over from this one raises the others' cost.
            if later * (1 - share) < earlier * (1 - share / 2):
                name = lines.tables[int(str(file))].files[-1]
                yield _Lack(span(gap), float(share), f"{name} ends on {day}", f"until: {day}")


def _exposure_in(data: DataSection, span: Span) -> str:
    """SQL for a row's exposure in `span`. Without dates, only what cannot lie outside counts."""
    first, after = map(date_literal, span)
    inside = f"greatest(least(cover_end, {after}) - greatest(cover_start, {first}), 0)"
    even = f"exposure * {inside} / (cover_end - cover_start)"
    if data.has_cover:
        return f"({even})"
    # Exposure is often rounded, or counted in months of unequal length.
    room = f"(cover_end - cover_start - {inside}) / {literal(DAYS_A_YEAR)}"
    return f"if(exposure > {room} + 0.02, least({even}, exposure - {room}), 0)"
