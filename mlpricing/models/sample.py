"""What an estimator learns from: cells of one benefit, with their sums."""

import dataclasses
import threading
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mlpricing.data.database import connect
from mlpricing.data.training.cells import (
    Cells,
    collapse,
    learn_factor,
)
from mlpricing.data.training.folds import member_folds
from mlpricing.data.training.hashing import hash_function
from mlpricing.data.training.rows import Rows, anonymous_key
from mlpricing.errors import InputError
from mlpricing.models.regressor import RowAmounts, amounts_of
from mlpricing.models.unmatched import Uplift, learn_uplift, uplift_of
from mlpricing.scoring.distinct import distinct_rows, distinct_values
from mlpricing.scoring.exact import coarse, codes_for
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.values.frames import column_of, numbers_of
from mlpricing.scoring.values.levels import levels_of

Kept = TypeVar("Kept")
# So many stay in the processor's cache.
_ROWS_AT_ONCE = 1 << 15
# The sum that each is made from, and the power of money in it.
_UPLIFTED = {"severity_cost": ("paid_cost", 1), "severity_squares": ("paid_squares", 2)}
# A level's mean cover is drawn to the portfolio's by this many rows, so that one row sets no limit.
_ROWS_OF_USUAL_COVER = 5


class Sample:
    """Some of the cells. `codes` has a row for each, and a column for each of `factors`.

    `sample["name"]` is an array with each cell's sum of `rows`, `exposure`, `claims` or `cost`.
    A severity fit uses `paid_rows`, `paid_claims`, `paid_cost` and `paid_squares` (Σ cost²/claims),
    which count only rows that have both claims and cost. `severity_cost` and `severity_squares`
    are the same with the `uplift`, which carries the other rows where those fall unevenly.

    For an estimator that `needs_rows`, the rows of a cell are identical.
    Without a benefit, the sums are the actual ones over all benefits.
    """

    def __init__(
        self,
        cells: Cells,
        benefit: str | None,
        parts: np.ndarray | None = None,
        draw: int = 0,
        premium_only: bool = False,
    ) -> None:
        # Whether the claims only mark the rows with a cost, since no count was given.
        self.premium_only = premium_only
        self.cells, self.benefit, self.factors = cells, benefit, cells.factors
        self.cell_rows = cells.cell_rows
        self.parts = np.ones(len(cells.cell_of_part), bool) if parts is None else parts
        self._draw = draw
        # Held-out cells must learn nothing from themselves, so they know the cells to fit on.
        self._train: Sample | None = None
        # For the cells to fit on in a fold, the sample that was split.
        self.whole: Sample | None = None
        self._kept: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_locks": {}, "whole": None}

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> np.ndarray:
        def total() -> np.ndarray:
            if name in _UPLIFTED:
                paid, power = _UPLIFTED[name]
                if not self.uplift:
                    return self[paid]
                return self[paid] * uplift_of(self.uplift, self.factors, self.codes) ** power
            cells = self.cells
            sums = cells.actual if self.benefit is None else cells.benefits[self.benefit]
            by_cell = np.bincount(cells.cell_of_part, sums[name] * self.parts, len(cells.codes))
            return by_cell[self.index]

        return self.cached(("sum", name), total)

    @cached_property
    def index(self) -> np.ndarray:
        """The places of this sample's cells among all the cells."""
        return np.flatnonzero(np.bincount(self.cells.cell_of_part[self.parts]))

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

    @property
    def unit_weight(self) -> float:
        """A benefit's sums count effective members. Times this, they are the weighted totals."""
        return self.cells.unit_weight

    @cached_property
    def uplift(self) -> Uplift:
        """By factor and level, how far a claim's whole cost differs from what paid rows show."""
        if self._train is not None:
            return self._train.uplift
        if self.benefit is None or self.premium_only:
            return {}
        return learn_uplift(self.cells, self.benefit, self.parts)

    @cached_property
    def most_frequency(self) -> float | None:
        """The highest frequency there can be, where a row counts one user at most.

        It is 1 for whole years of cover, and more where some members' cover is shorter.
        """
        rows = self["rows"]
        exposure = self["exposure"]
        counts_users = np.isclose(self["paid_claims"].sum(), self["paid_rows"].sum(), 1e-9, 0)
        if self.premium_only or not counts_users or (self["claims"] > rows * (1 + 1e-9)).any():
            return None
        cover = exposure.sum() / rows.sum()
        most = 1 / cover
        for _, which in self.distinct:
            above = np.bincount(which, rows) + _ROWS_OF_USUAL_COVER
            below = np.bincount(which, exposure) / cover + _ROWS_OF_USUAL_COVER
            most *= (above / below).max()
        return float(most)

    def members(self) -> "Sample | None":
        """Give a draw of all the cells' members, whose `insured_value` numbers the member."""
        if self.cells.members is None:
            return None
        drawn = Sample(self.cells.members, self.benefit, premium_only=self.premium_only)
        drawn = drawn._on(self.factors, pool=True)[0]
        drawn._train = self
        return drawn

    def places_of_parts(self) -> np.ndarray:
        """Find for each part of the cells its cell's place in this sample, or -1."""
        return np.where(self.parts, np.searchsorted(self.index, self.cells.cell_of_part), -1)

    def cost_above(self, premium: np.ndarray) -> float:
        """By how much the rows' costs exceed their cells' `premium`. NaN without the rows."""
        cells, costly = self.cells, self.cells.costly
        if costly is None or self.benefit not in costly.cost:
            return np.nan
        of_cell = np.zeros(len(cells.codes))
        of_cell[self.index] = premium
        of_part = np.where(self.parts, of_cell[cells.cell_of_part], np.inf)
        cost, above = costly.cost[self.benefit], [np.empty(0)]
        for start in range(0, len(cost), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            gaps = cost[rows] - of_part.take(costly.part[rows]) * costly.exposure[rows]
            above.append(gaps.compress(gaps > 0))
        # The rows come in any order, and that must not move the sum's last digit.
        total = float(np.sort(np.concatenate(above)).sum())
        return total if self.benefit is None else total / self.unit_weight

    def cached(self, key: Hashable, compute: Callable[[], Kept]) -> Kept:
        """`compute()`, kept for later trials on this sample. It must depend only on `key`."""
        with self._lock(key):
            if key not in self._kept:
                self._kept[key] = compute()
            return self._kept[key]

    def forget(self, *keys: Hashable) -> None:
        """Free the memory of what was cached under `keys`, or else of all that was."""
        for key in keys or list(self._kept):
            with self._lock(key):
                self._kept.pop(key, None)

    def _lock(self, key: Hashable) -> threading.Lock:
        """Of threads that share the sample, one computes what they all want."""
        return self._locks.setdefault(key, threading.Lock())

    def only(
        self, names: Collection[str], pool: bool = True, coarsen: Collection[str] = ()
    ) -> tuple["Sample", np.ndarray]:
        """Give the same rows with fewer factors, and the place there of each of these cells.

        The factors in `coarsen` lose their exact values. With `pool`, cells that then look alike
        become one.
        """

        def narrowed() -> tuple[Sample, np.ndarray]:
            sample, place = self._on(narrower(self.factors, names, coarsen), pool)
            if self._train is not None:
                sample._train = Sample(sample.cells, self.benefit, self._train.parts)
                sample._train.premium_only = self.premium_only
            return sample, place

        return self.cached(("only", frozenset(names), pool, frozenset(coarsen)), narrowed)

    def _on(self, factors: tuple[Factor, ...], pool: bool) -> tuple["Sample", np.ndarray]:
        cells = self.cells
        codes = codes_for(factors, cells.factors, cells.codes)
        first = pooled = np.arange(len(codes))
        if pool:
            first, pooled = distinct_rows(np.column_stack([codes, cells.insured_value]))
        fewer = dataclasses.replace(
            cells,
            factors=factors,
            codes=np.asfortranarray(codes[first]),
            insured_value=cells.insured_value[first],
            cell_of_part=pooled[cells.cell_of_part],
        )
        sample = Sample(fewer, self.benefit, self.parts, self._draw, self.premium_only)
        return sample, np.searchsorted(sample.index, pooled[self.index])

    def split(self, draw: int, fold: int) -> tuple["Sample", "Sample"]:
        """Give the cells to fit on, and the held-out ones."""
        folds = self.cells.fold_of_part[:, draw]
        in_time = self.cells.folds.rolling and draw == 0
        earlier = folds < fold if in_time else folds != fold
        train, held = (
            Sample(self.cells, self.benefit, self.parts & marked, 1 - draw, self.premium_only)
            for marked in (earlier, folds == fold)
        )
        train.whole = self
        # A twin, so that what `train` caches is freed with it.
        held._train = Sample(self.cells, self.benefit, train.parts, 0, self.premium_only)
        return train, held

    def folds(self) -> Iterator[tuple["Sample", "Sample"]]:
        """Folds within this sample, for an estimator's own choices. A tiny sample has none."""
        for fold in range(int(self.cells.fold_of_part[:, self._draw].max()) + 1):
            train, held = self.split(self._draw, fold)
            if len(held) and len(train) and train["paid_claims"].any():
                yield train, held


def narrower(
    factors: Sequence[Factor], names: Collection[str], coarsen: Collection[str]
) -> tuple[Factor, ...]:
    """Keep the factors in `names`, and take their exact values from those in `coarsen`."""
    kept = (factor for factor in factors if factor.name in names)
    return tuple(coarse(factor) if factor.name in coarsen else factor for factor in kept)


def sample_of(X: pd.DataFrame, y: Any, exposure: Any, keep_rows: bool) -> Sample:
    """The sample that `fit(X, y, exposure)` learns from."""
    return sample_from(X, amounts_of(y, exposure, None, len(X)), keep_rows)


def sample_from(X: pd.DataFrame, given: RowAmounts, keep_rows: bool) -> Sample:
    """Raw rows as a sample. Columns of numbers are numeric factors, and the rest categorical."""
    if X.columns.empty:
        raise InputError("X has no column, so there is no factor to price by")
    kept = given.weight > 0
    X = X if kept.all() else X[kept]
    table: dict[str, Any] = {
        "exposure": given.exposure[kept],
        "claims_0": given.claims[kept],
        "cost_0": given.cost[kept],
        "weight": given.weight[kept],
    }
    columns, kinds, typed = {}, {}, []
    for position, name in enumerate(sorted(map(str, X.columns))):
        values, columns[name] = column_of(X, name), f"f{position}"
        if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
            kinds[name], table[columns[name]] = "numeric", numbers_of(name, values)
            typed.append(f"{columns[name]}::DOUBLE AS {columns[name]}")
        else:
            index, levels = levels_of(values)
            kinds[name], table[columns[name]] = "categorical", np.array(levels, object)[index]
            typed.append(f"{columns[name]}::VARCHAR AS {columns[name]}")
    with connect(threads=1) as connection:
        amounts = ["exposure", "claims_0", "cost_0"]
        key = anonymous_key(list(columns.values()), amounts, hash_function(connection))
        connection.register("given", pd.DataFrame(table))
        connection.execute(
            f"CREATE TABLE members AS SELECT *, exposure AS raw_exposure, cost_0 AS fit_cost_0, "
            f"1.0::DOUBLE AS insured_value, {key} AS key "
            f"FROM (SELECT * REPLACE ({', '.join(typed)}) FROM given)"
        )
        rows = Rows(
            connection, "members", columns, ("total",), weighted=bool((table["weight"] != 1).any())
        )
        factors = [learn_factor(rows, name, kind) for name, kind in kinds.items()]
        cells = collapse(rows, factors, member_folds(rows, 5, 0), keep_rows=keep_rows)
    return Sample(cells, "total", premium_only=given.single)
