"""Matching member rows to a table that has a row for each cell, in the table's own bands."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing import limits
from mlpricing.config.data_parts import FactorSpec
from mlpricing.data.database import literal
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.errors import InputError, nearest
from mlpricing.scoring.factors import MISSING, band_labels
from mlpricing.scoring.values.headers import matching

_NUMBER = r"(-?(?:\d+\.?\d*|\.\d+|inf))"

Interval = tuple[float, float]


@dataclass(frozen=True)
class CellTable:
    """`keys` is SQL for a member's key in each factor. `row_of` maps those to the table's row."""

    keys: Mapping[str, str]
    row_of: Mapping[tuple[str, ...], int]

    def groups(self, prefix: str) -> dict[str, str]:
        """The groups to give to `Rows.sums`, for `rows_for` to read."""
        return {f"{prefix} {name}": sql for name, sql in self.keys.items()}

    def rows_for(self, cells: pd.DataFrame, prefix: str) -> np.ndarray:
        """Each cell's row of the table, or -1."""
        if not self.keys:
            return np.zeros(len(cells), int)
        keys = zip(*(cells[name] for name in self.groups(prefix)), strict=True)
        return np.array([self.row_of.get(key, -1) for key in keys], int)

    def require_all(self, rows: Rows, what: str) -> np.ndarray:
        """Refuse members that the table lacks. It returns the table's rows that have members."""
        cells = rows.sums({"exposure": "raw_exposure"}, self.groups("key"))
        found = self.rows_for(cells, "key")
        if (found < 0).any():
            lacking = cells[found < 0].sort_values("exposure", ascending=False, kind="stable")
            first = lacking.iloc[0].tolist()[:-1]
            cell = ", ".join(f"{n} = {key}" for n, key in zip(self.keys, first, strict=True))
            more = f" and {len(lacking) - 1:,} more" if len(lacking) > 1 else ""
            share = lacking["exposure"].sum() / cells["exposure"].sum()
            raise InputError(
                f"{what} lacks the cell {cell}{more}, with {share:.2%} of the exposure. "
                f"Add {'them' if more else 'it'}.{self._hint(first, cells)}"
            )
        return np.unique(found)

    def _hint(self, key: Sequence[str], cells: pd.DataFrame) -> str:
        for at, level in enumerate(key):
            known = {each[at] for each in self.row_of}
            if level not in known and not level.startswith("["):
                return nearest(level, known - set(cells.iloc[:, at]))
        return ""


def factor_columns(headers: Iterable[str], names: Iterable[str]) -> dict[str, str]:
    """The header that stands for each of `names` that has one, matched as the reader does."""
    listed = list(headers)
    return {name: listed[found[0]] for name in names if (found := matching(name, listed))}


def cell_table(
    labels: pd.DataFrame,
    specs: Mapping[str, FactorSpec],
    rows: Rows,
    locate: Callable[[int], str],
    twice: str,
) -> CellTable:
    """Match members to `labels`, a column of text for each factor. `twice` advises on overlaps."""
    keys = {}
    covered = []
    for name in labels:
        texts = labels[name].fillna(MISSING).tolist()
        column = rows.columns[name]
        spec = specs[name]
        if spec.kind == "categorical":
            sql, own = column, [[text] for text in texts]
        else:
            sql, own = _by_interval(name, texts, column, spec.bands or (), locate)
        keys[name] = f"coalesce({sql}, {literal(MISSING)})"
        covered.append(own)
    row_of: dict[tuple[str, ...], int] = {}
    for row in range(len(labels)):
        for key in itertools.product(*(own[row] for own in covered)):
            if row_of.setdefault(key, row) != row:
                raise InputError(
                    f"{locate(row)} covers the same cell as {locate(row_of[key]).split(', ')[-1]}. "
                    + twice
                )
            if len(row_of) > 10 * limits.MATRIX_CELLS:
                raise InputError(f"{locate(row)}: the table's bands make too many cells")
    return CellTable(keys, row_of)


def _by_interval(
    name: str,
    texts: Sequence[str],
    column: str,
    bands: Sequence[float],
    locate: Callable[[int], str],
) -> tuple[str, list[list[str]]]:
    """Cut the number line at every label's ends, and find the pieces that each label covers."""
    intervals = {text: interval_of(text) for text in texts if text != MISSING}
    for text, interval in intervals.items():
        if interval is None:
            raise InputError(
                f"{locate(texts.index(text))}: {name} is a number, and {text!r} is no band of it. "
                "Write 30, 30-39, 65+ or [30, 40)."
            )
    spans = {text: interval for text, interval in intervals.items() if interval}
    if all(re.fullmatch(_NUMBER, text) and float(text) in bands for text in spans):
        upper = dict(zip(bands, [*bands[1:], math.inf], strict=False))
        spans = {text: (float(text), upper[float(text)]) for text in spans}
    edges = sorted({-math.inf, *itertools.chain(*spans.values())} - {math.inf})
    pieces = band_labels(edges)
    place = {edge: at for at, edge in enumerate([*edges, math.inf])}
    covers = {text: list(pieces[place[low] : place[high]]) for text, (low, high) in spans.items()}
    listed = ", ".join(map(literal, pieces))
    sql = f"[{listed}][{bin_of(column, edges[1:], range(1, len(edges) + 1))}]"
    return sql, [covers.get(text, [MISSING]) for text in texts]


def interval_of(text: str) -> Interval | None:
    """The left-closed interval that a label names. A whole number runs up to the next one."""

    def after(end: str) -> float:
        return math.nextafter(float(end), math.inf) if "." in end else float(end) + 1

    text = re.sub(r"\s+", "", text.casefold())
    if found := re.fullmatch(rf"\[{_NUMBER},{_NUMBER}\)", text):
        low, high = float(found[1]), float(found[2])
    elif found := re.fullmatch(rf"{_NUMBER}(?:(?:-|–|to){_NUMBER})?", text):
        low, high = float(found[1]), after(found[2] or found[1])
    elif found := re.fullmatch(rf"{_NUMBER}\+|(?:>=|≥){_NUMBER}", text):
        low, high = float(found[1] or found[2]), math.inf
    elif found := re.fullmatch(rf"<{_NUMBER}", text):
        low, high = -math.inf, float(found[1])
    else:
        return None
    return (low, high) if low < high else None
