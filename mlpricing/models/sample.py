"""What an estimator learns from: cells of one benefit, with their sums."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mlpricing.data.database import connect
from mlpricing.data.training.cells import Cells, collapse, distinct_values, learn_factor
from mlpricing.data.training.folds import member_folds
from mlpricing.data.training.rows import Rows, anonymous_key
from mlpricing.errors import InputError
from mlpricing.scoring.factors import column_of, numbers_of
from mlpricing.scoring.levels import level_text

Kept = TypeVar("Kept")


class Sample:
    """Some of the cells. `codes` has a row for each, and a column for each of `factors`.

    `sample["name"]` is an array with each cell's sum of `rows`, `exposure`, `claims` or `cost`.
    A severity fit uses `paid_rows`, `paid_claims`, `paid_cost` and `paid_squares` (Σ cost²/claims),
    which count only rows that have both claims and cost.

    For an estimator that `needs_rows`, the rows of a cell are identical.
    Without a benefit, the sums are the actual ones over all benefits.
    """

    def __init__(
        self, cells: Cells, benefit: str | None, parts: np.ndarray | None = None, draw: int = 0
    ) -> None:
        self.cells, self.benefit, self.factors = cells, benefit, cells.factors
        self.cell_rows = cells.cell_rows
        self._parts = np.ones(len(cells.cell_of_part), bool) if parts is None else parts
        self._draw = draw
        self._kept: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> np.ndarray:
        def total() -> np.ndarray:
            cells = self.cells
            sums = cells.actual if self.benefit is None else cells.benefits[self.benefit]
            by_cell = np.bincount(cells.cell_of_part, sums[name] * self._parts, len(cells.codes))
            return by_cell[self.index]

        return self.cached(("sum", name), total)

    @cached_property
    def index(self) -> np.ndarray:
        """The places of this sample's cells among all the cells."""
        return np.flatnonzero(np.bincount(self.cells.cell_of_part[self._parts]))

    @property
    def codes(self) -> np.ndarray:
        return self.cached("codes", lambda: self.cells.codes.T[:, self.index].T)

    @property
    def distinct(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each factor, its distinct codes in order, and which of them each cell has."""
        return self.cached("distinct", lambda: [distinct_values(codes) for codes in self.codes.T])

    @property
    def insured_value(self) -> np.ndarray:
        return self.cells.insured_value[self.index]

    def cached(self, key: Hashable, compute: Callable[[], Kept]) -> Kept:
        """`compute()`, kept for later trials on this sample. It must depend only on `key`."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def forget(self) -> None:
        """Free the memory of whatever was cached."""
        self._kept.clear()

    def of(self, benefit: str | None) -> "Sample":
        """The same cells with another benefit's sums."""
        return Sample(self.cells, benefit, self._parts, self._draw)

    def split(self, draw: int, fold: int) -> tuple["Sample", "Sample"]:
        """The cells to fit on, and the held-out ones."""
        folds = self.cells.fold_of_part[:, draw]
        in_time = self.cells.folds.rolling and draw == 0
        train, held = folds < fold if in_time else folds != fold, folds == fold
        return (
            Sample(self.cells, self.benefit, self._parts & train, 1 - draw),
            Sample(self.cells, self.benefit, self._parts & held, 1 - draw),
        )

    def folds(self) -> Iterator[tuple["Sample", "Sample"]]:
        """Folds within this sample, for an estimator's own choices. A tiny sample has none."""
        for fold in range(int(self.cells.fold_of_part[:, self._draw].max()) + 1):
            train, held = self.split(self._draw, fold)
            if len(held) and len(train) and train["paid_claims"].any():
                yield train, held


def sample_of(X: pd.DataFrame, y: pd.DataFrame, exposure: Any, keep_rows: bool) -> Sample:
    """Raw rows as a sample. Columns of numbers are numeric factors, and the rest categorical."""
    if not isinstance(X, pd.DataFrame) or not isinstance(y, pd.DataFrame):
        raise InputError("X must be a DataFrame of factors, and y one of `claims` and `cost`")
    if not len(X) == len(y) == len(exposure) or X.empty:
        raise InputError("X, y and exposure must have the same number of rows, and at least one")
    table: dict[str, Any] = {"exposure": numbers_of("exposure", exposure)}
    for name in ("claims", "cost"):
        table[f"{name}_0"] = np.nan_to_num(numbers_of(name, column_of(y, name)))
        if (table[f"{name}_0"] < 0).any():
            raise InputError(f"{name}, row {table[f'{name}_0'].argmin() + 1}: it is negative")
    if not (table["exposure"] > 0).all():
        raise InputError(
            f"exposure, row {(table['exposure'] > 0).argmin() + 1}: it is not positive"
        )

    columns, kinds, typed = {}, {}, []
    for position, name in enumerate(sorted(map(str, X.columns))):
        values, columns[name] = column_of(X, name), f"f{position}"
        if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
            kinds[name], table[columns[name]] = "numeric", numbers_of(name, values)
            typed.append(f"{columns[name]}::DOUBLE AS {columns[name]}")
        else:
            index, distinct = pd.factorize(values)
            texts = np.array([*(level_text(each).strip() or None for each in distinct), None])
            kinds[name], table[columns[name]] = "categorical", texts[index]
            typed.append(f"nfc_normalize({columns[name]}::VARCHAR) AS {columns[name]}")
    key = anonymous_key(list(columns.values()), ["exposure", "claims_0", "cost_0"])
    with connect(threads=1) as connection:
        connection.register("given", pd.DataFrame(table))
        connection.execute(
            f"CREATE TABLE members AS SELECT *, exposure AS raw_exposure, cost_0 AS fit_cost_0, "
            f"1.0::DOUBLE AS insured_value, {key} AS key "
            f"FROM (SELECT * REPLACE ({', '.join(typed)}) FROM given)"
        )
        rows = Rows(connection, "members", columns, ("total",))
        factors = [learn_factor(rows, name, kind) for name, kind in kinds.items()]
        return Sample(
            collapse(rows, factors, member_folds(rows, 5, 0), keep_rows=keep_rows), "total"
        )
