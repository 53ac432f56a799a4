"""A DataFrame's columns, read by the rules that read a file, and with the same refusals."""

import functools
import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from . import dates, numbers
from .arrays import plain_values, true_number, unfit_content, widened
from .date_columns import moments_of, orders_shown
from .headers import Column
from .levels import distinct_texts, level_text
from .numbers import Style
from .wanted import ColumnRequest, RawColumn, unfit

FRAME = "the DataFrame"
# In the `attrs` of a frame that holds the cells of a text, what separated them.
SEPARATOR = "mlpricing_separator"
# In the `attrs` of a frame that came as JSON, where `true` is no number as it is in pandas.
IS_JSON = "mlpricing_json"


def headers_of(frame: pd.DataFrame) -> list[str]:
    """The names of the columns, and of the index if it has any."""
    return [str(name) for name in (*frame.columns, *_index_names(frame))]


def with_index(frame: pd.DataFrame, wanted: ColumnRequest) -> pd.DataFrame:
    """`frame` with the wanted levels of its index as columns."""
    names = [name for name in _index_names(frame) if wanted.count_matches([str(name)])]
    return frame.reset_index(names) if names else frame


def read_columns(frame: pd.DataFrame, wanted: ColumnRequest, label: str = FRAME) -> dict[str, Any]:
    """By alias, each wanted column: floats, days, or values that `levels_of` takes."""
    frame = with_index(frame, wanted)
    headers = [str(name) for name in frame.columns]
    given = {
        alias: (headers[position].strip(), _column_at(frame, position))
        for alias, position in wanted.positions(headers, label).items()
    }
    for alias, (header, values) in given.items() if IS_JSON in frame.attrs else ():
        if not wanted.columns[alias].takes_truths:
            _refuse_truths(plain_values(values), label, header)
    return _read(given, wanted, label, frame.attrs.get(SEPARATOR, ",") == ",")


def column_of(frame: pd.DataFrame, name: str) -> Any:
    """The values of the column or index that `name` stands for."""
    return read_columns(frame, ColumnRequest({name: Column(name, "text")}))[name]


def numbers_of(name: str, values: Any) -> np.ndarray:
    """The column `name` as floats, with NaN where empty. Other text and infinity are errors."""
    return _read({name: (name, values)}, ColumnRequest({name: Column(name, "number")}), FRAME)[name]


def _column_at(frame: pd.DataFrame, position: int) -> Any:
    """A column is found far sooner by name, which shows in a single quote."""
    by_name = frame.columns.is_unique and frame.columns.inferred_type == "string"
    return frame[frame.columns[position]] if by_name else frame.iloc[:, position]


def _index_names(frame: pd.DataFrame) -> list[Any]:
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


@dataclass(frozen=True)
class _Spellings:
    """The part of a column that needs parsing, with each distinct text once."""

    label: str
    header: str
    # For each row its place in `texts`, or -1.
    index: np.ndarray
    texts: Sequence[str]
    # For each text, its style or its day part.
    findings: Sequence[Any]

    def marked(self, has: Callable[[int, Any], object]) -> RawColumn[Any]:
        """`has` tells whether the text at a place has a mark."""

        def locate(mark: Any) -> tuple[int, str]:
            hits = [bool(has(place, mark)) for place in range(len(self.texts))]
            row = int(self.by_row(hits, False).argmax())
            return row + 1, self.texts[self.index[row]]

        return RawColumn(self.label, self.header, locate)

    def by_row(self, values: Sequence[Any], missing: Any, dtype: Any = None) -> np.ndarray:
        return np.array([*values, missing], dtype)[self.index]

    @property
    def styles(self) -> Style:
        return functools.reduce(operator.or_, set(self.findings), Style(0))


def _read(
    given: dict[str, tuple[str, Any]],
    wanted: ColumnRequest,
    label: str,
    points_are_usual: bool = True,
) -> dict[str, Any]:
    """As in a file, what one column leaves open may be settled by the others."""
    read: dict[str, Any] = {}
    written: dict[str, _Spellings] = {}
    shown: set[str] = set()
    for alias, (header, values) in given.items():
        read[alias] = values = plain_values(values)
        if content := unfit_content(values):
            raise unfit(label, header, content)
        if wanted.columns[alias].kind == "number":
            read[alias], rest = _stored_numbers(values)
            if rest is not None:
                index, texts = distinct_texts(rest)
                styles = [numbers.style_of(text) for text in texts]
                written[alias] = _Spellings(label, header, index, texts, styles)
                shown |= numbers.decimals_shown(written[alias].styles)
        elif wanted.columns[alias].kind == "date":
            index, texts = distinct_texts(values)
            days = [dates.day_part(text) for text in texts]
            written[alias] = _Spellings(label, header, index, texts, days)
            shown |= orders_shown(set(days))
    for alias, column in written.items():
        if wanted.columns[alias].kind == "number":
            parsed = widened(_numbers(column, shown, wanted, points_are_usual))
            read[alias] = np.where(column.index < 0, read[alias], parsed)
        else:
            read[alias] = _days(column, shown, wanted)
    return read


def _refuse_truths(values: Any, label: str, header: str) -> None:
    for row, value in enumerate(values):
        if isinstance(value, bool | np.bool_):
            found = RawColumn[int](
                label, header, lambda place: (place + 1, level_text(values[place]))
            )
            raise found.refusal(row, "is not a number.")


def _stored_numbers(values: Any) -> tuple[np.ndarray, Any]:
    """The finite numbers that a column holds as numbers, and whatever else it holds."""
    if values.dtype.kind in "biuf":
        is_plain = isinstance(values, np.ndarray)
        stored = np.asarray(values, float) if is_plain else values.to_numpy(float, na_value=np.nan)
        infinite = np.isinf(stored)
        return stored, np.where(infinite, stored, np.nan) if infinite.any() else None
    if values.dtype != object:
        return np.full(len(values), np.nan), values
    stored = np.array([true_number(value) for value in values], float)
    return stored, np.where(np.isfinite(stored), None, values)


def _numbers(
    column: _Spellings, shown: set[str], wanted: ColumnRequest, points_are_usual: bool
) -> np.ndarray:
    styled = column.marked(lambda place, style: column.findings[place] & style)
    decimal = numbers.decimal_mark(styled, column.styles, [shown, shown], wanted, points_are_usual)
    if Style.DRESSED in column.styles:
        signs = [numbers.currency_of(text) for text in column.texts]
        rows = Counter(filter(None, column.by_row(signs, None, object)))
        other = column.marked(lambda place, usual: signs[place] not in (None, usual))
        numbers.require_one_currency(other, rows)
    return column.by_row([numbers.number_of(text, decimal) for text in column.texts], math.nan)


def _days(column: _Spellings, shown: set[str], wanted: ColumnRequest) -> np.ndarray:
    among = column.marked(lambda place, days: column.findings[place] in days)
    moments = moments_of(among, "date", set(column.findings), [shown], wanted)
    days = [moments[day].start if day in moments else None for day in column.findings]
    return column.by_row(days, None, "datetime64[D]")
