"""Weekly series counted from a dated claims file, overall or by the members' levels."""

import datetime
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd

from mlpricing.config.shock import SEPARATOR, DatedClaims, SeriesMembers, ShockData
from mlpricing.data.database import connect, literal
from mlpricing.data.periods import period_span
from mlpricing.data.reading.table import read_table
from mlpricing.data.series.loading import build_panel
from mlpricing.data.series.panel import Panel
from mlpricing.errors import InputError
from mlpricing.progress import say, warn
from mlpricing.scoring.factors import MISSING
from mlpricing.scoring.values.headers import Column

_MOST_EMPTY_WEEKS = 26
_MOST_LEFT_OUT = 0.05


def count_claims(
    data: ShockData, claims: DatedClaims, week_end: datetime.date, memory: int | None = None
) -> tuple[Panel, dict[str, float] | None]:
    """Claims by week and, given amounts, each series' mean claim after `week_end`.

    Weeks are dated by their last day, and one of them ends on `week_end`.
    """
    levels = {f"level_{i}": name for i, name in enumerate(data.series)}
    member_names = claims.member or (data.members.member if data.members else [])
    members = {f"member_{i}": Column(name, "text") for i, name in enumerate(member_names)}
    columns = {"day": Column(claims.date, "date"), **members}
    columns |= {alias: Column(name, "text", not data.members) for alias, name in levels.items()}
    if claims.cost:
        columns["cost"] = Column(claims.cost, "number")
    if claims.id:
        columns["id"] = Column(claims.id, "text")

    with connect(memory) as connection:
        table = read_table(connection, claims.path, columns, claims.format, key="data.claims_file")
        own = [alias for alias in levels if alias in table.found]
        source = _claims(table.name, claims, list(members), own)
        if data.members and (wanted := {a: n for a, n in levels.items() if a not in own}):
            source = _with_levels(connection, source, data.members, wanted)
        else:
            source = f"SELECT *, true AS matched FROM ({source})"
        named = "".join(f", coalesce({a}, {literal(MISSING)}) AS {a}" for a in levels)
        daily = connection.sql(
            f"SELECT day, matched {named}, count(*) AS claims, sum(cost) AS cost "
            f"FROM ({source}) GROUP BY ALL ORDER BY ALL"
        ).df()
    daily = _usable(daily, claims)
    panel = _weekly(daily, levels, week_end)
    return panel, _mean_claims(daily, list(levels), panel, week_end) if claims.cost else None


def _claims(lines: str, claims: DatedClaims, members: list[str], levels: list[str]) -> str:
    """SQL with one row a claim."""
    cost = "cost" if claims.cost else "0.0"
    if not claims.id:
        query = f"SELECT {', '.join([*members, 'day', *levels])}, {cost} AS cost FROM {lines}"
        return query + (" WHERE cost > 0" if claims.cost else "")
    kept = [*members, "min(day) AS day", *(f"min({alias}) AS {alias}" for alias in levels)]
    kept.append(f"sum({cost}) AS cost")
    # A line without an id is a claim of its own.
    alone = [f"CASE WHEN id IS NULL THEN {place} END" for place in ("source_file", "source_row")]
    query = f"SELECT {', '.join(kept)} FROM {lines} GROUP BY {', '.join([*members, 'id', *alone])}"
    # Summed in floating point, a payment and its refunds need not cancel exactly.
    positive = f" HAVING sum({lines}.cost) > 1e-9 * sum(abs({lines}.cost))"
    return query + (positive if claims.cost else "")


def _with_levels(
    connection: duckdb.DuckDBPyConnection,
    claims: str,
    members: SeriesMembers,
    levels: dict[str, str],
) -> str:
    """SQL that adds to each claim its member's levels, and whether the member was `matched`."""
    keys = {f"member_{i}": Column(name, "text") for i, name in enumerate(members.member)}
    columns = keys | {alias: Column(name, "text") for alias, name in levels.items()}
    if members.period:
        columns["period"] = Column(members.period, "period")
    table = read_table(connection, members.path, columns, members.format, key="data.members")
    connection.execute(
        f"CREATE TABLE member_levels AS SELECT DISTINCT {', '.join(columns)} FROM {table.name}"
    )
    grouped = ", ".join([*keys, "period"] if members.period else keys)
    known = " AND ".join(f"{key} IS NOT NULL" for key in keys)
    if clash := connection.sql(
        f"SELECT {grouped} FROM member_levels WHERE {known} GROUP BY ALL HAVING count(*) > 1 "
        "ORDER BY ALL LIMIT 1"
    ).fetchall():
        fix = "Keep one for each period" if members.period else "Name its `period` column"
        raise InputError(
            f"data.members: member {', '.join(map(str, clash[0]))} has two levels of "
            f"{', '.join(levels.values())}. {fix}."
        )
    joined = " AND ".join(f"c.{key} = m.{key}" for key in keys)
    calendar = ""
    if members.period:
        periods = connection.sql("SELECT DISTINCT period FROM member_levels").fetchall()
        connection.register("calendar", _calendar([row[0] for row in periods], members.period))
        calendar = "LEFT JOIN calendar p ON c.day = p.day::DATE"
        joined += " AND p.period = m.period"
    return (
        f"SELECT c.*, {', '.join(f'm.{alias}' for alias in levels)}, m.member_0 IS NOT NULL AS "
        f"matched FROM ({claims}) c {calendar} LEFT JOIN member_levels m ON {joined}"
    )


def _calendar(periods: list[str | None], column: str) -> pd.DataFrame:
    """The period of each day."""
    parts = []
    for period in periods:
        days = period_span(period) if period else None
        if days is None or (days[1] - days[0]).days == 1:
            raise InputError(
                f"data.members.period: '{period or ''}' in column '{column}' is not a year, a "
                "quarter or a month."
            )
        parts.append(
            pd.DataFrame({"day": pd.date_range(*days, inclusive="left"), "period": period})
        )
    calendar = pd.concat(parts)
    if calendar["day"].duplicated().any():
        raise InputError(f"data.members.period: the periods of column '{column}' overlap.")
    return calendar


def _usable(daily: pd.DataFrame, claims: DatedClaims) -> pd.DataFrame:
    total = int(daily["claims"].sum())
    if not total:
        raise InputError("data.claims_file: no line counts as a claim.")
    faults = {
        f"have no date in '{claims.date}'": daily["day"].isna(),
        "belong to no member of data.members": daily["day"].notna() & ~daily["matched"],
    }
    for fault, rows in faults.items():
        count = int(daily.loc[rows, "claims"].sum())
        text = f"data.claims_file: {count:,} of {total:,} claims {fault}"
        if count > _MOST_LEFT_OUT * total:
            raise InputError(f"{text}. Leaving so many out could pass for a shock: mend the file.")
        if count:
            warn(f"{text}, and are left out of the weekly series.")
    return daily[daily["day"].notna() & daily["matched"]]


def _mean_claims(
    daily: pd.DataFrame, levels: list[str], panel: Panel, week_end: datetime.date
) -> dict[str, float]:
    """A series without a claim after `week_end` has the mean of those before."""
    names = [SEPARATOR.join(key) for key in zip(*(daily[alias] for alias in levels), strict=True)]
    daily = daily.assign(series=names or panel.names[0])
    means: dict[str, float] = {}
    for rows in (daily, daily[daily["day"] > pd.Timestamp(week_end)]):
        sums = rows.groupby("series")[["cost", "claims"]].sum()
        means.update(zip(sums.index, sums["cost"] / sums["claims"], strict=True))
    return means


def _weekly(daily: pd.DataFrame, levels: dict[str, str], week_end: datetime.date) -> Panel:
    anchor = pd.Timestamp(week_end)
    offsets = (daily["day"] - anchor).dt.days
    daily = daily.assign(week=-(-offsets // 7))
    used = np.unique(daily["week"])
    if (gaps := np.diff(used) - 1).max(initial=0) > _MOST_EMPTY_WEEKS:
        before = daily.loc[daily["week"] <= used[gaps.argmax()], "day"].max()
        after = daily.loc[daily["week"] > used[gaps.argmax()], "day"].min()
        raise InputError(
            f"data.claims_file: there is no claim between {before.date()} and {after.date()}. "
            "Correct a mistyped date, or add the missing claims."
        )
    # A week that the file covers only in part would pass for a fall in usage.
    weeks = range(-(-(offsets.min() + 6) // 7), offsets.max() // 7 + 1)
    if len(weeks) < 2:
        raise InputError("data.claims_file: the claims span less than two whole weeks.")
    if partial := int(daily.loc[~daily["week"].isin(weeks), "claims"].sum()):
        say(f"Left out {partial:,} claims in the incomplete first and last weeks.")

    by = list(levels) or ["matched"]
    counts = daily.pivot_table("claims", by, "week", aggfunc="sum", fill_value=0)
    counts = counts.reindex(columns=pd.Index(weeks, name="week"), fill_value=0)
    frame = counts.reset_index().melt(id_vars=by, var_name="week", value_name="claims")
    days = anchor + pd.to_timedelta(7 * frame["week"].astype(int), unit="D")
    frame["week"] = days.dt.strftime("%Y-%m-%d")
    panel = build_panel(frame, list(levels), "week", "claims", locate=lambda _: "data.claims_file")
    return replace(panel, levels={levels[alias]: found for alias, found in panel.levels.items()})
