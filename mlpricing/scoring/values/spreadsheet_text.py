"""Text in a CSV file that a spreadsheet would take for a formula, and the apostrophe against it."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

# Both suit Python and Arrow. Text that has apostrophes already gets one more, to tell it apart.
RISKY = r"^'*(?:\s*[-=+@]|[\t\r])"
NEGATIVE_NUMBER = r"^-[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?$"


def guarded(text: str) -> str:
    is_risky = re.search(RISKY, text) and not re.search(NEGATIVE_NUMBER, text)
    return f"'{text}" if is_risky else text


def unguarded(text: str) -> str:
    """The text that `guarded` was given."""
    return text[1:] if text.startswith("'") and guarded(text[1:]) == text else text


def guarded_table(table: pd.DataFrame) -> pd.DataFrame:
    return _with_texts(table, guarded)


def unguarded_table(table: pd.DataFrame) -> pd.DataFrame:
    """A table of ours as it was before it was written, given what pandas has read."""
    return _with_texts(table, unguarded)


def _with_texts(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    def changed(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    table = table.set_axis([changed(name) for name in table.columns], axis=1)
    for position, (_, column) in enumerate(table.items()):
        if column.dtype.kind in "OU":
            values = column.to_numpy(object)
            if any(change(text) != text for text in {v for v in values if isinstance(v, str)}):
                table.isetitem(position, np.fromiter(map(changed, values), object))
    return table
