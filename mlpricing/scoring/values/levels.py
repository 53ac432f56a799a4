"""How a value is spelt as a level, whatever its type and wherever it was written.

The patterns suit both Python and DuckDB, which applies them to files in `data/reading/text`.
"""

import datetime
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .arrays import plain_values, true_number

# What stands for no value among numbers and dates. Among levels, `NA` is a level.
NO_VALUE = ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "-", ".")

FULL_WIDTH = "".join(map(chr, range(0xFF01, 0xFF5F)))
HALF_WIDTH = "".join(map(chr, range(0x21, 0x7F)))
INVISIBLE = "[\\x00\xad\u200b\u200e\u200f\ufeff]"
SPACES = "[\\t\\n\\f\\r \xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]+"
# Whatever `level_of` might change.
UNTIDY = r"[^ -~]|^ | $|  |^$|\.0$|^[=']|E\+|^(?:TRUE|True|FALSE|False)$"
TRUTHS = ("TRUE", "True", "FALSE", "False")
# Patterns and their replacements, in order.
UNWRAPPING = (
    # The apostrophe that keeps a spreadsheet from taking text for a formula.
    (r"^(?:' ?)+([-=+@])", r"\1"),
    # Exports write ="007" to keep Excel from dropping the zeros.
    (r'^=" ?(.*?) ?"$', r"\1"),
    (r"^(-?(?:0|[1-9][0-9]*))\.0$", r"\1"),
)

_NARROW = str.maketrans(FULL_WIDTH, HALF_WIDTH)
_UNTIDY = re.compile(UNTIDY)
_UNTIDY_LINE = re.compile(UNTIDY.replace("[^ -~]", r"[^ -~\n]"), re.MULTILINE)


def level_text(value: object) -> str:
    """A typed value as a text file would hold it: 1 and 1.0 are "1", and True is "true"."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating | Decimal):
        if abs(float(value)) < 1e38 and value == int(value):
            return str(int(value))
        return str(true_number(value))
    if isinstance(value, datetime.datetime):
        text = str(value.replace(tzinfo=None)).removesuffix(" 00:00:00")
        return text.rstrip("0") if "." in text else text
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.hex().upper()
    return str(value)


def tidy(text: str) -> str:
    """`text` in composed Unicode, with ordinary single spaces and none at its ends."""
    visible = re.sub(INVISIBLE, "", text.translate(_NARROW))
    return unicodedata.normalize("NFC", re.sub(SPACES, " ", visible).strip(" "))


def level_of(text: str) -> str | None:
    """The level that `text` names, or None. `1.0` and `TRUE` are the levels `1` and `true`."""
    if not _UNTIDY.search(text):
        return text
    text = tidy(text)
    for pattern, replacement in UNWRAPPING:
        text = re.sub(pattern, replacement, text)
    return text.lower() if text in TRUTHS else text or None


def distinct_texts(values: Any) -> tuple[np.ndarray, list[str]]:
    """For each value its place in a list of texts, or -1 where it is missing; and that list."""
    values = plain_values(values)
    if len(values) == 1 and isinstance(only := values[0], str):
        # Hashing would take a fifth of a single quote.
        return np.zeros(1, np.intp), [str(only)]
    if values.dtype == object and pd.api.types.infer_dtype(values) != "string":
        # As Python's values, 1 and True would be the same.
        given = zip(values, pd.isna(values), strict=True)
        values = np.array([None if gap else level_text(value) for value, gap in given], object)
    index, distinct = pd.factorize(values)
    if isinstance(distinct.dtype, pd.StringDtype):
        return index, distinct.tolist()
    return index, [level_text(value) for value in distinct]


def levels_of(values: Any) -> tuple[np.ndarray, list[str | None]]:
    """A list of levels, with None for a missing value, and before it each value's place there."""
    index, texts = distinct_texts(values)
    # Codes such as postcodes are many, and one look at all of them usually finds them tidy.
    lines = "\n".join(texts)
    if lines.count("\n") == len(texts) - 1 and not _UNTIDY_LINE.search(lines):
        return index, [*texts, None]
    return index, [*map(level_of, texts), None]
