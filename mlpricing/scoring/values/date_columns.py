"""A date or period column as a whole: its day order, its century and its length of period."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from ...errors import InputError
from . import dates
from .dates import Convention, Moment
from .headers import Kind
from .wanted import ColumnRequest, RawColumn

# More than every day of three centuries, in two spellings.
MOST_DATES = 250_000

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


def moments_of(
    column: RawColumn[Sequence[str]],
    kind: Kind,
    distinct: Collection[str | None],
    context: Sequence[set[str]],
    wanted: ColumnRequest,
) -> dict[str, Moment]:
    """The moment of each of a column's `distinct` values that is not missing.

    `context` holds the conventions that other columns prove, the nearest first.
    """
    if len(distinct) > MOST_DATES:
        raise InputError(
            f"{column.label}, column {column.header!r} has more than {MOST_DATES:,} "
            f"different values, so it does not hold {kind}s."
        )
    values = sorted(value for value in distinct if value and not dates.is_missing(value))
    convention = Convention(
        wanted.options.date_order or _order(column, values, context, wanted),
        wanted.options.latest_year or dates.DEFAULT_LATEST_YEAR,
        dates.digits_meaning(values, kind),
    )
    parsed = {value: dates.parse(value, convention) for value in values}
    moments = {value: moment for value, moment in parsed.items() if moment}
    if invalid := [value for value in values if value not in moments]:
        order = f" in the order {convention.order}" * any(map(_NEEDS_ORDER.fullmatch, invalid))
        raise column.refusal(invalid, f"is not {_EXAMPLES[kind].replace('.', order + '.', 1)}.")
    if wanted.options.latest_year is None:
        _require_clear_century(column, moments, convention, wanted)
    if kind == "period":
        _require_one_grain(column, moments)
    return moments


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
    column: RawColumn[Sequence[str]],
    values: Sequence[str],
    context: Sequence[set[str]],
    wanted: ColumnRequest,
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
        f"{wanted.setting('date_order', order)} if the {names[order[0]]} comes first"
        for order in fitting
    )
    problem = f"can be read as more than one date, and no other row tells which. Set {choices}."
    raise column.refusal(unclear, problem)


def _require_clear_century(
    column: RawColumn[Sequence[str]],
    moments: Mapping[str, Moment],
    convention: Convention,
    wanted: ColumnRequest,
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
            f"file can hold, as in {wanted.setting('latest_year', '2030')}."
        )
        raise column.refusal(unclear, problem)


def _require_one_grain(column: RawColumn[Sequence[str]], moments: Mapping[str, Moment]) -> None:
    by_grain: dict[str, list[str]] = {}
    for value, moment in moments.items():
        by_grain.setdefault(moment.grain, []).append(value)
    if len(by_grain) > 1:
        rare, *_, usual = sorted(by_grain, key=lambda grain: len(by_grain[grain]))
        problem = (
            f"is a {rare}, but '{by_grain[usual][0]}' is a {usual}. "
            "Periods must all be of one length."
        )
        raise column.refusal(by_grain[rare], problem)
