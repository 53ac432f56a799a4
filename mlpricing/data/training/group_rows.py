"""The rows behind the cells, for a model that pools each member's year and rates groups."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.database import literal
from mlpricing.data.periods import in_time_order, period_spans
from mlpricing.data.training.cells import Cells, cell_keys
from mlpricing.data.training.rows import Rows
from mlpricing.scoring.factors import Group, group_code

_BATCH_ROWS = 250_000


@dataclass(frozen=True)
class GroupRows:
    """A row for each of the training rows, in an order that their values fix.

    `exposure` and `cost` are weighted as the cells' sums of a benefit are.
    """

    part: np.ndarray
    # Members are numbered from 0, and so are the years of cover, in time order.
    member: np.ndarray
    year: np.ndarray
    exposure: np.ndarray
    # Unweighted, and before a shock's correction.
    cover: np.ndarray
    cost: Mapping[str, np.ndarray]
    # The member's cost in the row's year within `data.cap`, over all benefits and unweighted.
    year_cost: np.ndarray
    # For each `Group` factor, the name of each code.
    names: Mapping[str, pd.Series]
    # Whether the experiment holds out later periods, in which the same members return.
    by_time: bool
    year_starts: int | None
    # Whether there are several periods, and no id by which to know a member in two of them.
    unlinked: bool


def with_group_rows(rows: Rows, cells: Cells, by_time: bool, year_starts: int | None) -> Cells:
    """Add `GroupRows` to the cells of `rows`, if they have a `Group` factor."""
    groups = [factor for factor in cells.factors if isinstance(factor, Group)]
    if not groups:
        return cells
    assert cells.costly is not None
    # A year is pooled by the share of it that lies above a point, so both must be net of the cap.
    within_cap = f"{rows.total('fit_cost')} * insured_value"
    amounts = [rows.weigh("exposure"), "raw_exposure", within_cap]
    amounts += [rows.weigh(f"fit_cost_{i}") for i in range(len(rows.benefits))]
    selection = ", ".join(f"({sql})::DOUBLE" for sql in amounts)
    query = f"""SELECT key, {_year_sql(rows, year_starts)}, {cells.costly.digest}, {selection}
        FROM {rows.source} ORDER BY ALL"""
    [size] = rows.one("count(*)")
    places = pd.Index(cells.costly.digests)
    key = np.empty(size, np.uint64)
    year = np.empty(size, np.int16)
    part = np.empty(size, np.int32)
    found = [np.empty(size) for _ in amounts]
    filled = 0
    for batch in rows.connection.sql(query).to_arrow_reader(_BATCH_ROWS):
        here = slice(filled, filled + len(batch))
        filled = here.stop
        key[here], year[here], digests, *values = (column.to_numpy() for column in batch.columns)
        part[here] = places.get_indexer(digests)
        for array, own in zip(found, values, strict=True):
            array[here] = own
    exposure, cover, actual, *costs = found
    for weighted in (exposure, *costs):
        weighted /= cells.unit_weight
    is_new_member = np.append(False, key[1:] != key[:-1])
    member_year = np.cumsum(is_new_member | np.append(False, year[1:] != year[:-1]))
    # Without periods, a row may stand for several years.
    yearly = np.bincount(member_year, actual) / np.maximum(np.bincount(member_year, cover), 1)
    group_rows = GroupRows(
        part=part,
        member=np.cumsum(is_new_member, dtype=np.int32),
        year=year,
        exposure=exposure,
        cover=cover,
        cost=dict(zip(rows.benefits, costs, strict=True)),
        year_cost=yearly[member_year],
        names={name: _names(rows, sql) for name, sql in cell_keys(rows, groups).items()},
        by_time=by_time,
        year_starts=year_starts,
        unlinked=rows.one_each and len(rows.distinct("period")) > 1,
    )
    return dataclasses.replace(cells, group_rows=group_rows)


def with_group_rows_of(first: Cells, rows: Rows, cells: Cells) -> Cells:
    """Give `cells`, which are the `rows` of `first` in other folds, the `GroupRows` that it has."""
    if first.group_rows is None:
        return cells
    return with_group_rows(rows, cells, first.group_rows.by_time, first.group_rows.year_starts)


def _year_sql(rows: Rows, year_starts: int | None) -> str:
    """Write SQL that numbers the years. Months and quarters are joined, from the last one back."""
    periods: Sequence[str] = in_time_order(rows.distinct("period") - {None})
    if not periods:
        return "0"
    years = list(range(len(periods)))
    if spans := period_spans(periods, year_starts):
        starts = [spans[period][0] for period in periods]
        months = [12 * day.year + day.month for day in starts]
        back = [(months[-1] - month) // 12 for month in months]
        years = [back[0] - each for each in back]
    cases = (f"WHEN {literal(own)} THEN {year}" for own, year in zip(periods, years, strict=True))
    return f"CASE period {' '.join(cases)} END"


def _names(rows: Rows, column: str) -> pd.Series:
    names = sorted(rows.distinct(column) - {None})
    return pd.Series(names, [group_code(name) for name in names], dtype="str")
