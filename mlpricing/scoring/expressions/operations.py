"""What each operator and function of an expression takes, gives and computes.

A number is a float, a truth is 1 or 0, and a date is a count of days since 1970. NaN is missing.
Text is a `pd.Categorical`, so that a function of text is worked out once for each distinct value.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..distinct import distinct_rows
from ..values.levels import NO_VALUE, level_text
from ..values.wanted import shorten

NUMBER = "number"
TEXT = "text"
DATE = "date"
# A number, but a column is then read as yes or no.
TRUTH = "truth"
# Any kind, if all such operands share it. Where nothing else tells, ORDERED ones are numbers.
ALIKE = "alike"
ORDERED = "ordered"

# Nested replacements could otherwise multiply a text until it fills the memory.
MOST_TEXT = 1_000
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(
    ("false", "f", "no", "n"), 0.0
)


@dataclass(frozen=True)
class Operation:
    """Unless it `sees_missing`, a missing operand makes the result missing."""

    takes: tuple[str, ...]
    gives: str
    compute: Callable[..., Any]
    # Whether the last operand may be left out, and whether it may be repeated.
    optional: bool = False
    repeats: bool = False
    sees_missing: bool = False


def as_text(places: np.ndarray, texts: Sequence[str | None]) -> pd.Categorical:
    """Make text of each row's place in `texts`, which may repeat and hold None."""
    codes, distinct = pd.factorize(np.array(texts, object))
    return pd.Categorical.from_codes(codes[places], pd.Index(distinct, dtype=object))


def by_value(function: Callable[..., Any], gives: str) -> Callable[..., Any]:
    """Make a function of single values one of columns. It is never given a missing value."""

    def compute(*columns: Any) -> Any:
        coded = [_coded(column) for column in columns]
        codes = np.column_stack(np.broadcast_arrays(*(own for own, _ in coded)))
        first, which = distinct_rows(codes)
        results = []
        for row in codes[first].tolist():
            values = (distinct[code] for code, (_, distinct) in zip(row, coded, strict=True))
            results.append(None if -1 in row else function(*values))
        if gives == TEXT:
            return as_text(which, [_bounded(text) if text else None for text in results])
        return np.array(results, float)[which]

    return compute


def _coded(column: Any) -> tuple[np.ndarray, list[Any]]:
    if isinstance(column, pd.Categorical):
        return column.codes, column.categories.tolist()
    codes, distinct = pd.factorize(column)
    return codes, distinct.tolist()


def _bounded(text: str) -> str:
    if len(text) > MOST_TEXT:
        raise InputError(f"it makes a text of more than {MOST_TEXT:,} characters, the limit.")
    return text


def _plain_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _truth(text: str) -> float:
    word = text.lower()
    number = _TRUTHS.get(word, _plain_number(word))
    if math.isnan(number) and word not in NO_VALUE:
        raise InputError(
            f"'{shorten(text)}' is neither true nor false. Compare it, as in x == 'a'."
        )
    return number if math.isnan(number) else float(number != 0)


def _both(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """False if either is, whatever the other; as in SQL."""
    unknown = np.isnan(first) | np.isnan(second)
    return np.where((first == 0) | (second == 0), 0.0, np.where(unknown, np.nan, 1.0))


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return 1 - _both(1 - np.sign(np.abs(first)), 1 - np.sign(np.abs(second)))


def _chosen(condition: np.ndarray, then: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


def _first_given(*values: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda found, more: np.where(np.isnan(found), more, found), values)


def _among(value: np.ndarray, *options: np.ndarray) -> np.ndarray:
    found = functools.reduce(np.logical_or, (value == option for option in options))
    return np.where(np.isnan(value), np.nan, found)


def _rounded(value: np.ndarray, digits: np.ndarray | float = 0.0) -> np.ndarray:
    """Round halves away from zero, as a spreadsheet does: 1.005 is a half, whatever its bits."""
    scale = 10.0 ** np.trunc(digits)
    return np.sign(value) * np.floor(np.abs(value) * scale * (1 + 2**-50) + 0.5) / scale


def _calendar(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the year, the month and the day of the month."""
    # The calendar is slow, and the distinct days are few.
    places, distinct = pd.factorize(np.nan_to_num(days).astype(np.int64))
    dates = distinct.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    years, month = np.divmod(months.astype(np.int64), 12)
    day = (dates - months).astype(np.int64)
    return (years + 1970)[places], (month + 1)[places], (day + 1)[places]


def _months_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Count the completed months, which are negative where `end` comes first."""
    first = _calendar(np.minimum(start, end))
    last = _calendar(np.maximum(start, end))
    months = 12 * (last[0] - first[0]) + last[1] - first[1] - (last[2] < first[2])
    return months * np.sign(end - start)


def _part(text: str, start: float, length: float = MOST_TEXT) -> str:
    return text[max(int(start) - 1, 0) :][: max(int(length), 0)]


def _numeric(compute: Callable[..., Any], count: int = 1) -> Operation:
    return Operation((NUMBER,) * count, NUMBER, compute)


def _textual(function: Callable[..., Any], gives: str, *more: str, **options: bool) -> Operation:
    return Operation((TEXT, *more), gives, by_value(function, gives), **options)


# These have signs of their own, or are put in where a value must change its kind.
OPERATORS = {
    "+": _numeric(np.add, 2),
    "-": _numeric(np.subtract, 2),
    "*": _numeric(np.multiply, 2),
    "/": _numeric(np.divide, 2),
    "//": _numeric(np.floor_divide, 2),
    "%": _numeric(np.mod, 2),
    "**": _numeric(np.power, 2),
    "negative": _numeric(np.negative),
    "==": Operation((ALIKE, ALIKE), NUMBER, np.equal),
    "!=": Operation((ALIKE, ALIKE), NUMBER, np.not_equal),
    "<": Operation((ORDERED, ORDERED), NUMBER, np.less),
    "<=": Operation((ORDERED, ORDERED), NUMBER, np.less_equal),
    ">": Operation((ORDERED, ORDERED), NUMBER, np.greater),
    ">=": Operation((ORDERED, ORDERED), NUMBER, np.greater_equal),
    "in": Operation((ALIKE, ALIKE), NUMBER, _among, repeats=True, sees_missing=True),
    "and": Operation((TRUTH, TRUTH), NUMBER, _both, sees_missing=True),
    "or": Operation((TRUTH, TRUTH), NUMBER, _either, sees_missing=True),
    "not": Operation((TRUTH,), NUMBER, lambda value: value == 0),
    "text as truth": _textual(_truth, NUMBER),
    "text as number": _textual(_plain_number, NUMBER),
    "number as text": Operation((NUMBER,), TEXT, by_value(level_text, TEXT)),
}

FUNCTIONS = {
    "if": Operation((TRUTH, ALIKE, ALIKE), ALIKE, _chosen, sees_missing=True),
    "coalesce": Operation((ALIKE, ALIKE), ALIKE, _first_given, repeats=True, sees_missing=True),
    "is_missing": Operation((ALIKE,), NUMBER, np.isnan, sees_missing=True),
    "min": Operation(
        (ORDERED, ORDERED), ORDERED, lambda *each: functools.reduce(np.minimum, each), repeats=True
    ),
    "max": Operation(
        (ORDERED, ORDERED), ORDERED, lambda *each: functools.reduce(np.maximum, each), repeats=True
    ),
    "clip": _numeric(np.clip, 3),
    "abs": _numeric(np.abs),
    "sign": _numeric(np.sign),
    "sqrt": _numeric(np.sqrt),
    "exp": _numeric(np.exp),
    "log": _numeric(np.log),
    "log1p": _numeric(np.log1p),
    "log10": _numeric(np.log10),
    "floor": _numeric(np.floor),
    "ceil": _numeric(np.ceil),
    "round": Operation((NUMBER, NUMBER), NUMBER, _rounded, optional=True),
    "number": _numeric(lambda value: value),
    "text": _textual(str, TEXT),
    "lower": _textual(str.lower, TEXT),
    "upper": _textual(str.upper, TEXT),
    "length": _textual(len, NUMBER),
    "left": _textual(lambda text, count: _part(text, 1, count), TEXT, NUMBER),
    "right": _textual(lambda text, count: _part(text, len(text) - count + 1), TEXT, NUMBER),
    "substr": _textual(_part, TEXT, NUMBER, NUMBER, optional=True),
    "replace": _textual(str.replace, TEXT, TEXT, TEXT),
    "concat": _textual(lambda *texts: "".join(texts), TEXT, TEXT, repeats=True),
    "contains": _textual(lambda text, part: part in text, NUMBER, TEXT),
    "starts_with": _textual(
        lambda text, *parts: text.startswith(parts), NUMBER, TEXT, repeats=True
    ),
    "ends_with": _textual(lambda text, *parts: text.endswith(parts), NUMBER, TEXT, repeats=True),
    "date": Operation((DATE,), DATE, lambda days: days),
    "year": Operation((DATE,), NUMBER, lambda days: _calendar(days)[0]),
    "month": Operation((DATE,), NUMBER, lambda days: _calendar(days)[1]),
    "day": Operation((DATE,), NUMBER, lambda days: _calendar(days)[2]),
    # 1 January 1970 was a Thursday, the fourth day.
    "weekday": Operation((DATE,), NUMBER, lambda days: (days + 3) % 7 + 1),
    "days_between": Operation((DATE, DATE), NUMBER, lambda start, end: end - start),
    "months_between": Operation((DATE, DATE), NUMBER, _months_between),
    "years_between": Operation(
        (DATE, DATE), NUMBER, lambda start, end: np.trunc(_months_between(start, end) / 12)
    ),
}

OPERATIONS = OPERATORS | FUNCTIONS
