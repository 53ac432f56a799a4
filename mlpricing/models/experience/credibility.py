"""How far each group's own record can be trusted, and at what amount its members are pooled.

A group's modification is 1 + Z·(A/E − 1), with the credibility Z = w/(w + k) (Bühlmann and Straub
1970). A is its cost with each member's year capped at the pooling point, E what is expected of
that, and w its volume in years of an average member.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlpricing.models.parts import PREMIUM

# The pooling points that are tried, as multiples of the mean yearly cost.
POOLING_MULTIPLES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
# The values of k that are tried. The loss hardly changes within a factor of 2 of the best.
_CONSTANTS = (math.inf, *(2.0**power for power in range(14, -2, -1)))
# Held-out costs are capped at this quantile, or else a few of them would make the choice.
_JUDGED_UP_TO = 0.995
# More rows than this add time, and hardly move the choice.
_MOST_JUDGED = 200_000
# Later years judge only if this share of the rows is of a group that has an earlier one.
_LEAST_RENEWING = 0.2
# The share of cost below a pooling point is taken in bands of so many rows with a cost, or more.
_ROWS_IN_A_BAND = 500
_MOST_BANDS = 20
# A group without any cost still has a price.
LEAST_MODIFICATION = 0.01


@dataclass(frozen=True)
class Record:
    """Rows in the order of their members. `group` numbers the groups from 0. Some are `rated`.

    `manual` is the teacher's expected cost, and `year_cost` the member's in the row's year.
    """

    group: np.ndarray
    member: np.ndarray
    year: np.ndarray
    exposure: np.ndarray
    cover: np.ndarray
    cost: np.ndarray
    manual: np.ndarray
    year_cost: np.ndarray
    rated: np.ndarray

    def by_group(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values, len(self.rated))

    def pooled(self, point: float) -> tuple[np.ndarray, np.ndarray]:
        """Give each row's cost with its member's year capped at `point`, and that expected.

        Dearer members lose more to the cap, so its share is taken in bands of the manual premium.
        Each year is brought to its own total, so that a trend is laid to no group.
        """
        actual = self.cost
        expected = self.manual
        if point < math.inf:
            actual = self.cost * (point / np.maximum(self.year_cost, point))
            expected = expected * _ratios(self._band, actual, self.cost)[self._band]
        return actual, expected * _ratios(self.year, actual, expected)[self.year]

    @cached_property
    def _band(self) -> np.ndarray:
        rate = self.manual / self.exposure
        paying = rate[self.cost > 0]
        count = min(len(paying) // _ROWS_IN_A_BAND, _MOST_BANDS)
        edges = np.quantile(paying, np.arange(1, count) / count) if count > 1 else []
        # A little above, so that rounding cannot part the rows of one cell.
        return np.searchsorted(np.multiply(edges, 1 + 1e-9), rate).astype(np.int8)

    @cached_property
    def stay(self) -> np.ndarray:
        """Number each member's time in one group."""
        pairs = self.member.astype(np.int64) * len(self.rated) + self.group
        return np.unique(pairs, return_inverse=True)[1].astype(np.int32)

    def persistence(self, actual: np.ndarray, expected: np.ndarray) -> float:
        """Estimate the correlation of a member's departures in different years."""
        starts = np.append(True, (np.diff(self.member) != 0) | (np.diff(self.year) != 0))
        place = np.cumsum(starts) - 1
        mean = np.bincount(place, expected)
        departure = (np.bincount(place, actual) - mean) / np.sqrt(mean + 1e-300)
        member = self.member[starts]
        years = np.bincount(member)
        pairs = years @ (years - 1)
        squares = departure @ departure
        if not (pairs and squares):
            return 0.0
        products = (np.bincount(member, departure) ** 2).sum() - squares
        return float(np.clip(products / pairs / (squares / len(departure)), 0, 1))

    def volume(self, persistence: float, rows: np.ndarray | float = 1.0) -> np.ndarray:
        """Give the volume of each of the marked `rows`. n years of a member are less than n."""
        years = np.bincount(self.stay, self.cover * rows)[self.stay]
        worth = self.manual * (rows * self.exposure.sum() / self.manual.sum())
        return worth / (1 + persistence * np.maximum(years - 1, 0))


def _ratios(places: np.ndarray, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    totals = np.bincount(places, below)
    return np.divide(np.bincount(places, above), totals, out=np.ones(len(totals)), where=totals > 0)


def credibility_of(volume: np.ndarray, constant: float) -> np.ndarray:
    return np.divide(volume, volume + constant, out=np.zeros(len(volume)), where=volume > 0)


def choose(
    record: Record,
    points: Sequence[float],
    constant: float | None,
    persistence: float,
    by_time: bool,
) -> tuple[float, float]:
    """Find the pooling point and k, unless it is given, with the least loss on held-out rows.

    Each row is priced from its group's earlier years, or without any from its own. The member's
    own rows are left out of that record, unless the experiment holds out rows `by_time`.
    """
    trial = _JudgingRows(record, by_time)
    rows = trial.rows
    if not len(rows):
        return points[-1], math.inf if constant is None else constant
    paying = record.year_cost[record.cost > 0]
    cost, manual = (each[rows] for each in record.pooled(np.quantile(paying, _JUDGED_UP_TO)))
    exposure = record.exposure[rows]
    premium = np.maximum(manual / exposure, 1e-9 * manual.sum() / exposure.sum() + 1e-300)
    volume = np.concatenate(
        [trial.known(record.volume(persistence, known), at) for known, at in trial.stages()]
    )
    losses = {}
    for point in points[::-1]:
        actual, expected = (trial.all_known(each) for each in record.pooled(point))
        departure = np.divide(actual, expected, out=np.ones(len(rows)), where=expected > 0) - 1
        for own in _CONSTANTS if constant is None else [constant]:
            modified = np.maximum(1 + credibility_of(volume, own) * departure, LEAST_MODIFICATION)
            losses[point, own] = PREMIUM.loss(cost, exposure, premium * modified).sum()
    return min(losses, key=losses.__getitem__)


class _JudgingRows:
    """The rows that judge a choice, in stages that each know some of the other rows."""

    def __init__(self, record: Record, by_time: bool) -> None:
        self._record = record
        first = np.full(len(record.rated), np.iinfo(record.year.dtype).max, record.year.dtype)
        np.minimum.at(first, record.group, record.year)
        judged = record.rated[record.group]
        renewing = judged & (record.year > first[record.group])
        self._later = renewing.sum() > _LEAST_RENEWING * judged.sum()
        self._keeps_own = by_time and self._later
        rows = np.flatnonzero(renewing if self._later else judged)
        rows = rows[:: math.ceil(len(rows) / _MOST_JUDGED) or 1]
        self.rows = rows[np.argsort(record.year[rows], kind="stable")] if self._later else rows

    def stages(self) -> Iterator[tuple[np.ndarray | float, np.ndarray]]:
        """Give the mark of the rows that are known, and the rows that are priced from them."""
        if not self._later:
            yield 1.0, self.rows
            return
        years = self._record.year[self.rows]
        for year in np.unique(years):
            yield self._record.year < year, self.rows[years == year]

    def known(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Add up `values` over the record of each of `rows`."""
        record = self._record
        total = record.by_group(values)[record.group[rows]]
        if self._keeps_own:
            return total
        others = total - np.bincount(record.stay, values)[record.stay[rows]]
        # What rounding leaves of a member who is alone is no record.
        return np.where(others > 1e-9 * total, others, 0.0)

    def all_known(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([self.known(values * known, at) for known, at in self.stages()])


@dataclass(frozen=True)
class Variances:
    within: float
    between: float

    @property
    def constant(self) -> float:
        return self.within / self.between if self.between > 0 else math.inf


def buhlmann_straub(group: np.ndarray, value: np.ndarray, weight: np.ndarray) -> Variances:
    """Estimate without bias the variance of a unit of weight within groups, and that between them.

    Each observation has a `value` and a `weight`, and `group` numbers the groups from 0.
    """
    group = np.unique(group, return_inverse=True)[1]
    totals = np.bincount(group, weight)
    if not 1 < len(totals) < len(value):
        return Variances(0.0, 0.0)
    means = np.bincount(group, weight * value) / totals
    within = weight @ (value - means[group]) ** 2 / (len(value) - len(totals))
    spread = totals @ (means - np.average(means, weights=totals)) ** 2
    between = (spread - (len(totals) - 1) * within) / (
        totals.sum() - totals @ totals / totals.sum()
    )
    return Variances(float(within), max(float(between), 0.0))
