"""Actual over expected cost by any column, and what each level gains or loses by a model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from mlpricing import limits
from mlpricing.data.accounting.carried import SegmentValues
from mlpricing.data.database import literal
from mlpricing.data.reading.raw import fresh_name
from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.binning import learn_levels, learn_numeric
from mlpricing.data.training.rows import Rows, bin_of
from mlpricing.evaluation.production.actual_expected import ActualExpected
from mlpricing.scoring.factors import MISSING, OTHER, band_labels

SEGMENTS = "segments.csv"
# More small levels than this are pooled: a long list of them would be a list of members.
_MOST_SMALL_LEVELS = 20


@dataclass(frozen=True)
class Segment:
    """A column to report by. `sql` gives a row's place among the `labels`."""

    name: str
    labels: Sequence[str]
    sql: str

    @classmethod
    def learn(cls, rows: Rows, name: str, values: SegmentValues, min_members: int) -> "Segment":
        """Find the levels, or the bands of a number, that `rows` have."""
        if not values.is_number:
            return _by_level(rows, name, values.sql, min_members)
        present = rows.where(f"{values.sql} IS NOT NULL")
        found = present.sums({"exposure": "exposure"}, {"value": values.sql})
        if found.empty:
            return cls(name, [MISSING], "0")
        numbers = found["value"].to_numpy(float)
        exposure = found["exposure"].to_numpy()
        edges = list(values.bands or learn_numeric(name, numbers, exposure, False).bands)
        if not values.bands and edges[0]:
            # The least value is one member's own, so only two digits of it show.
            step = 10.0 ** (math.floor(math.log10(abs(edges[0]))) - 1)
            edges[0] = min(edges[0], float(f"{math.floor(round(edges[0] / step, 9)) * step:.2g}"))
        if numbers[0] < edges[0]:
            edges.insert(0, -np.inf)
        place = bin_of(values.sql, edges[1:], range(len(edges)))
        return cls(name, [*band_labels(edges), MISSING], f"coalesce({place}, {len(edges)})")


def _by_level(rows: Rows, name: str, sql: str, min_members: int) -> Segment:
    level = f"coalesce(({sql})::VARCHAR, {literal(MISSING)})"
    query = f"""SELECT {level} AS level, count(DISTINCT key) AS members FROM {rows.source}
        GROUP BY ALL ORDER BY members DESC, level"""
    found = rows.connection.execute(query).df()
    small = found["members"] < min_members
    if small.sum() > _MOST_SMALL_LEVELS:
        found = found[~small]
    named = dict.fromkeys([*found["level"].head(limits.LEVELS - 1), OTHER], 1.0)
    labels = learn_levels(name, named).labels
    # A cast to an enumeration finds a level's place at once, however many there are.
    kind = fresh_name("levels")
    rows.connection.execute(f"CREATE TYPE {kind} AS ENUM ({', '.join(map(literal, labels))})")
    place = f"coalesce(enum_code(try_cast({level} AS {kind})), {labels.index(OTHER)})"
    return Segment(name, labels, place)


class SegmentSums:
    """Running sums by the levels of one segment. No member may be in two calls of `add`."""

    def __init__(self, segment: Segment, models: Sequence[str]) -> None:
        self.segment = segment
        self._exposure = np.zeros(len(segment.labels))
        self._by_model = {label: ActualExpected(len(segment.labels)) for label in models}
        self._by_unit = {label: ActualExpected(len(segment.labels)) for label in models}

    def add(
        self,
        member: np.ndarray,
        place: np.ndarray,
        exposure: np.ndarray,
        actual: np.ndarray,
        expected: Mapping[str, np.ndarray],
        unit: np.ndarray | None = None,
    ) -> None:
        """Add rows, with each model's expected cost. A `unit` is a group of alike members."""
        place = place.astype(np.int64)
        self._exposure += np.bincount(place, exposure, len(self._exposure))
        for ids, by_model in ((member, self._by_model), (unit, self._by_unit)):
            if ids is not None:
                numbers = pd.factorize(ids)[0]
                for label, sums in by_model.items():
                    sums.add(numbers, place, actual, expected[label])

    def table(
        self, small: SmallCells, incumbent: str | None = None, miss: float = 0.05
    ) -> pd.DataFrame:
        """Give the rows of segments.csv. A `small` level has only its exposure and its prices.

        Each interval misses the truth with the probability `miss`.
        """
        counted = SmallCells(small.min_members, 1, small.cell_rows)
        tables = []
        for label, sums in self._by_model.items():
            hidden = counted.hidden(sums.members, self._exposure)
            lower, upper = sums.interval(miss, _for_few(sums.members, miss))
            # A level of few groups shows little of their spread, so its members' is the least.
            if (of_units := self._by_unit[label]).members.any():
                low, high = of_units.interval(miss)
                lower = np.minimum(lower, low)
                upper = np.maximum(upper, high)
            table = pd.DataFrame(
                {
                    "model": label,
                    "column": self.segment.name,
                    "level": self.segment.labels,
                    "exposure": self._exposure,
                    "actual": sums.actual,
                    "expected": sums.expected,
                    "ratio": sums.ratio,
                    "lower": lower,
                    "upper": upper,
                    "surplus": sums.expected - sums.actual,
                }
            )
            table.loc[hidden, ["actual", "ratio", "lower", "upper", "surplus"]] = np.nan
            if incumbent is not None:
                table["gain"] = sums.expected - self._by_model[incumbent].expected
            tables.append(table[self._exposure > 0])
        return pd.concat(tables, ignore_index=True)


def _for_few(members: np.ndarray, miss: float) -> np.ndarray:
    """Widen a variance that so many members gave, as Student's t does."""
    count = np.maximum(members, 2)
    return count / (count - 1) * (stdtrit(count - 1, miss / 2) / ndtri(miss / 2)) ** 2
