"""Writing cells so that users' text stays text, and tables that formulas can refer to."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import pandas as pd
from xlsxwriter.utility import xl_range_abs

_STYLES: dict[str, dict[str, Any]] = {
    "plain": {},
    "title": {"bold": True, "font_size": 13},
    "note": {"italic": True, "font_color": "#566372"},
    "head": {"bold": True, "bg_color": "#e8edf3", "text_wrap": True, "valign": "top"},
    "input": {"font_color": "#1f5fa8", "bg_color": "#fff9e6"},
    "input share": {"font_color": "#1f5fa8", "bg_color": "#fff9e6", "num_format": "0.00%"},
    "input money": {"font_color": "#1f5fa8", "bg_color": "#fff9e6", "num_format": "#,##0.00"},
    "input multiplier": {"font_color": "#1f5fa8", "bg_color": "#fff9e6", "num_format": "0.0000"},
    "share": {"num_format": "0.00%"},
    "money": {"num_format": "#,##0.00"},
    "price": {"num_format": "#,##0.00", "bold": True},
    "multiplier": {"num_format": "0.0000"},
}


class Book:
    """An xlsxwriter workbook, and its styles."""

    def __init__(self, workbook: Any) -> None:
        self.workbook = workbook
        self.styles = {name: workbook.add_format(style) for name, style in _STYLES.items()}

    def sheet(self, name: str, width: float = 16) -> "Sheet":
        return Sheet(self, name, width)


class Sheet:
    def __init__(self, book: Book, name: str, width: float) -> None:
        self.name = name
        self.styles = book.styles
        self.raw = book.workbook.add_worksheet(name)
        self.raw.set_column(0, 200, width)

    def put(self, row: int, column: int, value: Any, style: str = "plain") -> str:
        """Write a number or a text, which never becomes a formula. It returns the reference."""
        if isinstance(value, Real) and math.isfinite(value):
            self.raw.write_number(row, column, value, self.styles[style])
        elif isinstance(value, str):
            self.raw.write_string(row, column, value, self.styles[style])
        return self.area(row, column, row, column)

    def formula(self, row: int, column: int, text: str, value: Any, style: str = "plain") -> str:
        """Write a formula, and the `value` that a reader shows if it does not calculate."""
        self.raw.write_formula(row, column, f"={text}", self.styles[style], value)
        return self.area(row, column, row, column)

    def down(self, row: int, column: int, head: str, values: Sequence[Any], style: str) -> str:
        """Write a headed column, and return the reference of its values."""
        self.put(row, column, head, "head")
        for offset, value in enumerate(values, 1):
            self.put(row + offset, column, value, style)
        return self.area(row + 1, column, row + len(values), column)

    def frame(self, table: pd.DataFrame, shares: Sequence[str] = ()) -> dict[str, str]:
        """Fill the sheet with a table, and return the reference of each column."""
        self.raw.freeze_panes(1, 0)
        areas = {}
        for column, (name, values) in enumerate(table.items()):
            style = "multiplier" if str(name).endswith("frequency") else "money"
            style = "share" if name in shares or str(name).startswith("share_") else style
            areas[str(name)] = self.down(0, column, str(name), values.tolist(), style)
        return areas

    def area(self, top: int, left: int, bottom: int, right: int) -> str:
        return f"'{self.name}'!{xl_range_abs(top, left, bottom, right)}"
