"""Many series on one timeline."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlpricing.data.series.timeline import Timeline

Array = NDArray[np.float64]

TOTAL = "total"


@dataclass(frozen=True, eq=False)
class Panel:
    """`values[i, t]` is series `names[i]` at step t of `timeline`, or NaN where it has none.

    `levels` maps each of the user's series columns to its value in every series, and
    `covariates` holds further columns in the shape of `values`. Series of averages have `weights`,
    one for each. `carried` marks the gaps that held a repeat of the value before, if any were
    looked for.
    """

    names: tuple[str, ...]
    values: Array
    timeline: Timeline
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    covariates: Mapping[str, Array] = field(default_factory=dict)
    weights: Array | None = None
    carried: NDArray[np.bool_] | None = None

    @classmethod
    def of(
        cls,
        values: ArrayLike,
        first: str = "2015-01",
        frequency: str = "monthly",
        names: Sequence[str] | None = None,
    ) -> "Panel":
        """A panel from one series, or from an array with a row for each series."""
        rows = np.atleast_2d(np.array(values, dtype=float))
        names = names or [f"s{row}" for row in range(len(rows))]
        return cls(tuple(names), rows, Timeline.starting(first, frequency))

    @property
    def length(self) -> int:
        return int(self.values.shape[1])

    @property
    def times(self) -> list[str]:
        return self.timeline.labels(0, self.length)

    @property
    def observed(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.values)

    @property
    def has_carried(self) -> NDArray[np.bool_]:
        """For each series, whether any of its repeats were made gaps."""
        if self.carried is None:
            return np.zeros(len(self.names), bool)
        return np.asarray(self.carried.any(axis=1))

    @property
    def starts(self) -> NDArray[np.int64]:
        """The step of each series' first value."""
        return np.asarray(self.observed.argmax(axis=1))

    @property
    def ends(self) -> NDArray[np.int64]:
        """The step after each series' last value."""
        return np.asarray(self.length - self.observed[:, ::-1].argmax(axis=1))

    @property
    def shares(self) -> Array:
        """What each series is multiplied by in the total."""
        if self.weights is None:
            return np.ones(len(self.names))
        return self.weights / self.weights.sum() if self.weights.any() else self.weights * np.nan

    def steps_ahead(self, horizon: int) -> NDArray[np.int64]:
        """Count how far each of the next `horizon` times lies from each series' last value."""
        return np.asarray((self.length - self.ends)[:, None] + np.arange(1, horizon + 1))

    def total(self, rows: Array) -> Array:
        """The sum over the series on the first axis, or the weighted mean of averages."""
        return np.asarray((rows.T * self.shares).T.sum(axis=0))

    def until(self, length: int) -> "Panel":
        """The first `length` steps. Series that start later stay, as rows of NaN."""
        covariates = {name: rows[:, :length] for name, rows in self.covariates.items()}
        carried = None if self.carried is None else self.carried[:, :length]
        return replace(self, values=self.values[:, :length], covariates=covariates, carried=carried)

    def as_reported(self) -> "Panel":
        """The panel with its carried figures put back."""
        if self.carried is None:
            return self
        counted = np.maximum.accumulate(self.observed * np.arange(self.length), axis=1)
        last_count = np.take_along_axis(self.values, counted, axis=1)
        return replace(self, values=np.where(self.carried, last_count, self.values), carried=None)

    def select(self, rows: ArrayLike) -> "Panel":
        """The series at these positions, or under this mask."""
        kept = np.arange(len(self.names))[np.asarray(rows)]
        return Panel(
            tuple(self.names[row] for row in kept),
            self.values[kept],
            self.timeline,
            {name: tuple(column[row] for row in kept) for name, column in self.levels.items()},
            {name: column[kept] for name, column in self.covariates.items()},
            None if self.weights is None else self.weights[kept],
            None if self.carried is None else self.carried[kept],
        )

    def window(self, length: int) -> tuple["Panel", NDArray[np.int64]]:
        """What was known after `length` steps: the series begun by then, and their positions."""
        rows = np.flatnonzero(self.observed[:, :length].any(axis=1))
        return self.until(length).select(rows), rows


def fill_gaps(values: Array) -> Array:
    """Bridge each row's gaps with a straight line, and repeat its first and last value outwards."""
    filled = values.copy()
    steps = np.arange(values.shape[1])
    for row in np.flatnonzero(np.isnan(values).any(axis=1)):
        known = ~np.isnan(values[row])
        if known.any():
            filled[row] = np.interp(steps, steps[known], values[row, known])
    return filled


def without_dropouts(values: Array) -> Array:
    """Turn into gaps the zeros that can only be missing reports.

    Those are rare zeros, before the start of a series or between two of its values, where the
    values beside them are more than ten of the series' usual steps above zero. Zeros at the end
    stay: the series may have closed.
    """
    cleaned = values.copy()
    for row in np.flatnonzero((values == 0).any(axis=1) & ~(values < 0).any(axis=1)):
        positive, zeros = np.flatnonzero(values[row] > 0), np.flatnonzero(values[row] == 0)
        if len(positive) < 6:
            continue
        sizes = values[row, positive]
        # A series of small counts repeats its values, so its median step can be zero.
        usual = max(np.median(np.abs(np.diff(sizes))), float((sizes == np.round(sizes)).all()))
        zeros = zeros[zeros < positive[-1]]
        after = np.searchsorted(positive, zeros)
        sudden = np.minimum(sizes[np.maximum(after - 1, 0)], sizes[after]) > 10 * usual
        rare = (after > 0).sum() <= max(1, 0.05 * len(positive))
        cleaned[row, zeros[sudden & (rare | (after == 0))]] = np.nan
    return cleaned


def closing_zeros(values: Array) -> NDArray[np.int64]:
    """How many zeros end each series that was positive until then; 0 for any other series."""
    positive = values > 0
    after = (
        np.arange(values.shape[1]) >= values.shape[1] - positive[:, ::-1].argmax(axis=1)[:, None]
    )
    steady = (positive.sum(axis=1) >= 6) & ~((values < 0) | ((values == 0) & ~after)).any(axis=1)
    return np.asarray(((values == 0) & after).sum(axis=1) * steady)
