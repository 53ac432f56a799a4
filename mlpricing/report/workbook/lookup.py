"""Formulas that find a member's row of a table as `quote` does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.report.workbook.cells import Sheet
from mlpricing.scoring.factors import Factor, Levels, is_number


@dataclass(frozen=True)
class Axis:
    """A factor's raw values as rows of a table, from 1. Numeric `keys` are lower edges."""

    factor: Factor
    keys: tuple[float | str, ...]
    rows: tuple[int, ...]
    missing: int
    unseen: int

    @classmethod
    def of(
        cls, factor: Factor, edges: tuple[float, ...], place: Callable[[np.ndarray], np.ndarray]
    ) -> "Axis":
        """`place` turns the factor's codes into rows from 0, changing only at `edges`."""
        keys: tuple[float | str, ...] = edges
        if isinstance(factor, Levels):
            keys = factor.edges or (*factor.labels, *factor.pooled)
        other = None if is_number(factor) else max(map(str, keys), key=len) + "?"
        *rows, missing, unseen = place(factor.encode(pd.array([*keys, None, other]))[0]) + 1
        return cls(factor, keys, tuple(map(int, rows)), int(missing), int(unseen))

    def row_of(self, value: float | str) -> int:
        if not is_number(self.factor):
            return self.rows[self.keys.index(value)]
        return self.rows[max(int(np.searchsorted(self.keys, value, side="right")) - 1, 0)]


@dataclass(frozen=True)
class Lookup:
    """An axis as it stands in the workbook."""

    axis: Axis
    keys: str
    rows: str

    @classmethod
    def write(cls, sheet: Sheet, column: int, axis: Axis) -> "Lookup":
        head = f"{axis.factor.name} from" if is_number(axis.factor) else axis.factor.name
        keys = sheet.down(2, column, head, axis.keys, "plain")
        return cls(axis, keys, sheet.down(2, column + 1, "row", axis.rows, "plain"))

    def formula(self, cell: str) -> str:
        if is_number(self.axis.factor):
            found = f"INDEX({self.rows},MAX(1,SUMPRODUCT(--({self.keys}<={cell}+0))))"
        else:
            found = f"IF({self.matched(cell)}=0,{self.axis.unseen},{self.matched(cell)})"
        return f'IF({cell}="",{self.axis.missing},{found})'

    def matched(self, cell: str) -> str:
        """A level's row, or 0. MATCH would ignore case, and read * and ? as wildcards."""
        text = f'IF(ISLOGICAL({cell}),IF({cell},"true","false"),{cell}&"")'
        return f"SUMPRODUCT(EXACT({self.keys},{text})*{self.rows})"
