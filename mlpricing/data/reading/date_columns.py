"""A date or period column as a whole: its day order and century, and a lookup of its values."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
from duckdb import DuckDBPyConnection

from mlpricing.data.database import literal
from mlpricing.data.reading import dates
from mlpricing.data.reading.dates import Convention, Moment
from mlpricing.data.reading.raw import fresh_name
from mlpricing.data.reading.request import Request
from mlpricing.data.reading.survey import MOST_DATES, Field
from mlpricing.data.reading.text import local_time_sql
from mlpricing.errors import InputError

_NEEDS_ORDER = re.compile(r"\s*\d\d?\D+\d\d?\D+\d+\D*")
_YEAR_MAY_LEAD = re.compile(r"\s*\d\d-\d\d-\d\d\s*")
_EXAMPLES = {
    "date": "a date. Write dates as in 2020-03-15",
    "period": "a period. Write periods as in 2020, 2020-Q1, 2020-03, 2020-03-15 or 1, 2, 3",
}


def orders_shown(values: Collection[str | None]) -> set[str]:
    """The order of day, month and year, if only one fits all of a column's values."""
    fitting = _fitting_orders([value for value in values if value])
    return set(fitting) if len(fitting) == 1 else set()


def date_column_sql(
    connection: DuckDBPyConnection,
    field: Field,
    finding: Any,
    context: Sequence[set[str]],
    request: Request,
) -> str:
    """The expression for a date or period column."""
    if field.is_ready:
        return local_time_sql(field.value, field.stored)
    if len(finding) > MOST_DATES:
        raise InputError(
            f"{field.table.label}, column {field.header!r} has more than {MOST_DATES:,} "
            f"different values, so it does not hold {field.kind}s."
        )
    values = sorted(value for value in finding if value and not dates.is_missing(value))
    convention = Convention(
        request.options.date_order or _order(connection, field, values, context, request),
        request.options.latest_year or dates.DEFAULT_LATEST_YEAR,
        dates.digits_meaning(values, field.kind),
    )
    parsed = {value: dates.parse(value, convention) for value in values}
    moments = {value: moment for value, moment in parsed.items() if moment}
    if invalid := [value for value in values if value not in moments]:
        order = f" in the order {convention.order}" * any(map(_NEEDS_ORDER.fullmatch, invalid))
        problem = f"is not {_EXAMPLES[field.kind].replace('.', order + '.', 1)}."
        raise field.refusal(connection, _among(field, invalid), problem)
    if request.options.latest_year is None:
        _require_clear_century(connection, field, moments, convention, request)
    if field.kind == "period":
        _require_one_grain(connection, field, moments)
    results = {
        value: moment.text if field.kind == "period" else str(moment.start)
        for value, moment in moments.items()
    }
    unchanged = all(results.get(value) == value for value in finding if value is not None)
    return field.written if unchanged else _lookup_sql(connection, field, results)


def _among(field: Field, values: Sequence[str]) -> str:
    return f"({field.written}) IN ({', '.join(map(literal, values))})"


def _failures(values: Sequence[str]) -> dict[str, int]:
    """For each order that is worth trying, how many values are no dates in it."""
    ordered = [v for v in values if _NEEDS_ORDER.fullmatch(v) and not dates.is_missing(v)]
    year_may_lead = all(map(_YEAR_MAY_LEAD.fullmatch, ordered))
    return {
        order: sum(
            dates.parse(value, Convention(order, dates.DEFAULT_LATEST_YEAR, "calendar")) is None
            for value in ordered
        )
        for order in dates.ORDERS
        if order != "ymd" or year_may_lead
    }


def _fitting_orders(values: Sequence[str]) -> list[str]:
    return [order for order, failures in _failures(values).items() if not failures]


def _order(
    connection: DuckDBPyConnection,
    field: Field,
    values: Sequence[str],
    context: Sequence[set[str]],
    request: Request,
) -> str:
    failures = _failures(values)
    fitting = [order for order, count in failures.items() if not count]
    if len(fitting) < 2:
        # Where none fits, the likeliest order lets the message point at the true misfit.
        return min(failures, key=failures.__getitem__)
    for shown in context:
        orders = shown & set(dates.ORDERS)
        if len(orders) == 1 and orders <= set(fitting):
            return orders.pop()
    conventions = [Convention(order, dates.DEFAULT_LATEST_YEAR, "calendar") for order in fitting]
    unclear = [
        value
        for value in filter(_NEEDS_ORDER.fullmatch, values)
        if len({dates.parse(value, convention) for convention in conventions}) > 1
    ]
    if not unclear:
        return fitting[0]
    names = {"d": "day", "m": "month", "y": "year"}
    choices = ", or ".join(
        f"{request.setting('date_order', order)} if the {names[order[0]]} comes first"
        for order in fitting
    )
    problem = f"can be read as more than one date, and no other row tells which. Set {choices}."
    raise field.refusal(connection, _among(field, unclear), problem)


def _require_clear_century(
    connection: DuckDBPyConnection,
    field: Field,
    moments: Mapping[str, Moment],
    convention: Convention,
    request: Request,
) -> None:
    """A column that reaches into the last century may hold births, and 30 may then be 1930."""
    later = replace(convention, latest_year=convention.latest_year + 50)
    unclear = [
        value
        for value, moment in moments.items()
        if moment.text[:2] == "19"
        and moment.text[:4] not in value
        and dates.parse(value, later) != moment
    ]
    if unclear:
        problem = (
            "has a two-digit year, and the century is unclear. Give the latest year that the "
            f"file can hold, as in {request.setting('latest_year', '2030')}."
        )
        raise field.refusal(connection, _among(field, unclear), problem)


def _require_one_grain(
    connection: DuckDBPyConnection, field: Field, moments: Mapping[str, Moment]
) -> None:
    by_grain: dict[str, list[str]] = {}
    for value, moment in moments.items():
        by_grain.setdefault(moment.grain, []).append(value)
    if len(by_grain) > 1:
        rare, *_, usual = sorted(by_grain, key=lambda grain: len(by_grain[grain]))
        problem = (
            f"is a {rare}, but '{by_grain[usual][0]}' is a {usual}. "
            "Periods must all be of one length."
        )
        raise field.refusal(connection, _among(field, by_grain[rare]), problem)


def _lookup_sql(connection: DuckDBPyConnection, field: Field, results: Mapping[str, str]) -> str:
    """An enum is a hash table inside an expression; unlike a join, it keeps the rows' order."""
    if not results:
        return "NULL"
    spellings = fresh_name("spellings")
    connection.register("written_values", pa.table({"value": list(results)}))
    connection.execute(f"CREATE TYPE {spellings} AS ENUM (SELECT value FROM written_values)")
    connection.unregister("written_values")
    ordered = connection.execute(f"SELECT enum_range(NULL::{spellings})").fetchall()[0][0]
    targets = f"string_split({literal(','.join(results[value] for value in ordered))}, ',')"
    if field.kind == "date":
        targets = f"CAST({targets} AS DATE[])"
    return f"({targets})[CAST(enum_code(TRY_CAST({field.written} AS {spellings})) AS BIGINT) + 1]"
