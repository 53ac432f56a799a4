"""Which columns of the member table are read, and the SQL that gives each its meaning."""

from collections.abc import Mapping, Sequence
from functools import partial

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, FactorSpec, Snapshots
from mlpricing.data.accounting.exposure import date_literal, exposure_columns
from mlpricing.data.accounting.sources import ROWS_A_FILE, ColumnList
from mlpricing.data.periods import period_label, period_start, unit_length
from mlpricing.data.reading.table import SourceView, header_of
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column, bare_name


def _outcomes(data: DataSection) -> dict[str, ColumnList]:
    return {
        f"{outcome}_{position}": ColumnList(f"read_{outcome}_{position}", names)
        for position, benefit in enumerate(data.outcome_columns.values())
        for outcome, names in (("claims", benefit.claims), ("cost", benefit.cost))
    }


def _is_period(data: DataSection, name: str) -> bool:
    """Whether `name` stands for the period itself, and so needs no column of its own."""
    spec = data.factors.get(name)
    if name != data.period or (spec and spec.born):
        return False
    by_file = isinstance(data.path, dict)
    # A priced factor is read as `quote` will read it, and not in the spelling of a period.
    return (
        data.cut is not None
        or by_file
        or (name in data.controls and not (spec and spec.kind != "categorical"))
    )


def wanted_columns(data: DataSection, split_column: str | None) -> dict[str, Column]:
    columns = ColumnList("member", data.member).columns("text")
    columns |= exposure_columns(data)
    if data.period and not (data.cut and isinstance(data.exposure, Snapshots)):
        columns["file_period"] = Column(data.period, "period", required=not data.cut)
    if data.insured_value:
        columns["sum_insured"] = Column(data.insured_value, "number")
    if data.weight:
        columns["read_weight"] = Column(data.weight, "number")
    for outcome in _outcomes(data).values():
        columns |= outcome.columns("number")
    for position, (name, spec) in enumerate(data.read_variables.items()):
        alias = f"read_factor_{position}"
        if spec.born:
            columns[alias] = Column(spec.born, "date")
        elif not _is_period(data, name):
            columns[alias] = Column(name, "text" if spec.kind == "categorical" else "number")
    if split_column and not _is_period(data, split_column):
        columns["split_text"] = Column(split_column, "text")
    return columns


def refuse_clashing_columns(table: SourceView, data: DataSection) -> None:
    """Refuse names that differ, but find one column in some file: `paid_amount`, `Paid Amount`."""
    for headers in dict.fromkeys(map(tuple, table.headers)):
        if clash := data.column_clash(partial(header_of, headers=headers)):
            raise InputError(f"data: {clash}")


def keyed_sql(table: SourceView, data: DataSection, calendar: str | None) -> str:
    period = "file_period" if "file_period" in table.found else "NULL::VARCHAR"
    start = end = "NULL::DATE"
    source = table.name
    if data.cut and isinstance(data.exposure, Snapshots):
        period = period_label("snapshot_day", data.cut, data.year_starts)
        start = period_start("snapshot_day", data.cut, data.year_starts)
        end = f"({start} + {unit_length(data.cut)})::DATE"
    elif calendar and (data.cut or any(spec.born for spec in data.factors.values())):
        start = "spans.period_start"
        end = "spans.period_end"
        source += f" LEFT JOIN {calendar} spans ON file_period = spans.period"
    sums = "".join(f", {each.added_up()} AS {name}" for name, each in _outcomes(data).items())
    return f"""
        SELECT {table.name}.*, source_file::BIGINT * {ROWS_A_FILE} + source_row::BIGINT AS row_id,
            {ColumnList("member", data.member).as_key()} AS member, {period} AS period,
            {start} AS period_start, {end} AS period_end,
            {"sum_insured" if data.insured_value else "1::DOUBLE"} AS insured_value,
            {"read_weight" if data.weight else "1::DOUBLE"} AS weight {sums}
        FROM {source}"""


def fault_sql(data: DataSection, has_period: bool) -> str:
    """SQL for a reason, other than its exposure, to set a row aside."""
    reasons = {
        "no_joined_row": "unjoined" if data.join else None,
        # No claim can reach such a row, so its exposure alone would lower the price.
        "missing_member": "member IS NULL" if data.claims_files else None,
        "missing_period": "period IS NULL" if has_period else None,
        "no_insured_value": "coalesce(insured_value, 0) <= 0" if data.insured_value else None,
        "no_weight": "coalesce(weight, 0) <= 0" if data.weight else None,
    }
    cases = " ".join(f"WHEN {test} THEN '{name}'" for name, test in reasons.items() if test)
    return f"CASE {cases} END" if cases else "NULL"


def split_sql(data: DataSection, split_column: str | None) -> str:
    if split_column is None:
        return "NULL::VARCHAR"
    return "period" if _is_period(data, split_column) else "split_text"


def factor_sql(data: DataSection, name: str, spec: FactorSpec, alias: str) -> str:
    if spec.born:
        if isinstance(data.exposure, CoverDates):
            day = "cover_start"
            end = "cover_end"
        else:
            day = "coalesce(period_start, cover_start)"
            end = "coalesce(cover_end, period_end)"
        return age_sql(alias, date_literal(spec.at) if spec.at else day, end)
    if not _is_period(data, name):
        return alias
    return "period" if spec.kind == "categorical" else "period::DOUBLE"


def carried_sql(data: DataSection, column: Column, factors: Mapping[str, str]) -> str | None:
    """Give SQL for a carried column that is made and not read: the period, or an age."""
    cast = {"text": "VARCHAR", "number": "DOUBLE"}.get(column.kind)
    name = bare_name(column.name)
    if cast and data.period and name == bare_name(data.period):
        return f"try_cast(period AS {cast})"
    for factor, spec in data.factors.items():
        if cast and spec.born and name == bare_name(factor):
            age = factor_sql(data, factor, spec, f"read_{factors[factor]}")
            return f"({age})::INTEGER::{cast}"
    return None


def refuse_unfit_periods(data: DataSection, periods: Sequence[str] | None, dated: bool) -> None:
    """Refuse what the table's periods cannot give, as policy years 1, 2 and 3 give no days."""
    cuts = isinstance(data.exposure, CoverDates) and data.cut is not None
    if cuts and periods is None and not data.claims_files:
        raise InputError(
            "data.exposure.cut: a row's cost cannot be placed in the periods that its cover spans. "
            f"Give the member table a column {data.period!r}, or the claims as a `claims_file`."
        )
    whole = (
        all(map(str.isdigit, periods)) if periods else data.cut == "year" and not data.year_starts
    )
    for name, spec in data.factors.items():
        if _is_period(data, name) and spec.kind != "categorical" and not whole:
            what = f"the period {min(periods)}" if periods else f"a {data.cut}"
            raise InputError(f"data.factors.{name}: {what} is no number. Make it categorical.")
    if not periods:
        return
    if data.year_starts and not all("/" in period for period in periods):
        raise InputError(
            f"data.year_starts is for periods such as 2019/20, but {data.period!r} has "
            f"{min(periods)}. Write them so, or drop the key."
        )
    if dated:
        return
    fault = f"the periods in column {data.period!r}, such as {min(periods)!r}, have no known days"
    if cuts:
        raise InputError(
            f"data.exposure.cut: {fault}: name the new periods otherwise{days_hint(periods)}."
        )
    for name, spec in data.factors.items():
        if spec.born and not spec.at and not data.has_cover:
            raise InputError(
                f"data.factors.{name}: {fault}: add `at`, the day to take the age on"
                f"{days_hint(periods)}."
            )


def days_hint(periods: Sequence[str]) -> str:
    """End a sentence with how fiscal years get their days; add nothing for other periods."""
    if any("/" in each for each in periods):
        return ", or give their first month, as in `data.year_starts: 4`"
    return ""


def age_sql(born: str, day: str, end: str) -> str:
    """SQL for the age on `day`: 0 for a birth between `day` and `end`, NULL for a later one."""
    # In dates written as yyyymmdd, the ten-thousands of a difference are the completed years.
    stamp = "(year({0}) * 10000 + month({0}) * 100 + day({0}))"
    return (
        f"CASE WHEN {born} <= {day} THEN ({stamp.format(day)} - {stamp.format(born)}) // 10000 "
        f"WHEN {born} < {end} THEN 0 END::DOUBLE"
    )
