"""The terms of a multiplicative table: bands and merged levels, of one factor or of two."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..factors import MISSING, Factor, Numeric, band_labels


@dataclass(frozen=True)
class Grouping:
    """The groups of the factor in `column` of the codes.

    A numeric factor is cut at `edges`, with a last group for missing values if it has any.
    Any other has the group of each level in `of_level`.
    """

    column: int
    size: int
    edges: tuple[float, ...] = ()
    of_level: tuple[int, ...] = ()

    def groups(self, codes: np.ndarray) -> np.ndarray:
        values = codes[:, self.column]
        if self.of_level:
            return np.take(self.of_level, values.astype(np.intp))
        # With so few edges, comparing with each is several times faster than a binary search.
        values, groups = np.ascontiguousarray(values), np.zeros(len(values), np.uint8)
        for edge in self.edges:
            groups += values >= edge
        groups[np.isnan(values)] = self.size - 1
        return groups.astype(np.intp)

    def labels(self, factor: Factor) -> list[str]:
        if isinstance(factor, Numeric):
            return [*band_labels([factor.low, *self.edges]), MISSING][: self.size]
        members = [np.flatnonzero(np.equal(self.of_level, group)) for group in range(self.size)]
        bounds, labels = [*factor.edges, np.inf], []
        for own in members:
            if factor.edges and own[-1] < len(factor.edges) and np.ptp(own) < len(own):
                labels.append(band_labels([bounds[own[0]], bounds[own[-1] + 1]])[0])
            else:
                labels.append(" | ".join(factor.labels[level] for level in own))
        return labels


@dataclass(frozen=True)
class RatingTable:
    """Multipliers of frequency and of pure premium, with an axis for each grouping."""

    groupings: tuple[Grouping, ...]
    frequency: np.ndarray
    premium: np.ndarray

    def places(self, codes: np.ndarray) -> np.ndarray:
        """Each row's place in the flattened multipliers."""
        places = self.groupings[0].groups(codes)
        for grouping in self.groupings[1:]:
            places = places * grouping.size + grouping.groups(codes)
        return places

    def as_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "RatingTable":
        groupings = tuple(
            Grouping(each["column"], each["size"], tuple(each["edges"]), tuple(each["of_level"]))
            for each in saved["groupings"]
        )
        return cls(groupings, np.array(saved["frequency"]), np.array(saved["premium"]))


def term_name(term: RatingTable, factors: Sequence[Factor]) -> str:
    return " × ".join(factors[grouping.column].name for grouping in term.groupings)
