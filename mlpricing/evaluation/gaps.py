"""By how much one model's loss exceeds another's, with uncertainty counted in members.

Two models that priced the same members err together, so the standard error of their gap comes
from each member's difference of the two losses (Bayle, Bayle, Janson and Mackey 2020).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

LOSSES = "losses.json"

# Bundles of so many members show no one's own loss.
_LEAST_IN_A_BUNDLE = 5
# So many bundles give a standard error within about 2% of that from single members.
_MOST_BUNDLES = 2_000
# A member whose loss dwarfs all others widens the standard error as much as the gap, so fewer
# degrees of freedom would count that member twice.
_FEWEST_DEGREES = 20
# A blend that keeps one model differs from it by rounding, which is no lead.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Gap:
    """A difference of two losses. Its interval is Student's, with these `degrees` of freedom."""

    gap: float
    std_error: float
    degrees: float

    @property
    def lower(self) -> float:
        return self.gap - self._reach

    @property
    def upper(self) -> float:
        return self.gap + self._reach

    @property
    def is_clear(self) -> bool:
        """Whether the 95% interval excludes zero."""
        return self.lower > 0 or self.upper < 0

    @property
    def _reach(self) -> float:
        return float(stdtrit(self.degrees, 0.975) * self.std_error)

    def columns(self) -> dict[str, float]:
        """Name its figures as a leaderboard does."""
        return {
            "gap_to_best": self.gap,
            "gap_std_error": self.std_error,
            "gap_lower": self.lower,
            "gap_upper": self.upper,
        }


@dataclass(frozen=True)
class PairedLosses:
    """A model's cross-validated loss, and what each independent unit adds to its sampling error.

    A unit is a member, a group of `cv.group`, or a bundle of those.
    """

    # With the sign that makes lower better.
    mean: float
    parts: np.ndarray
    # The number of members behind each part.
    sizes: np.ndarray
    # A digest of the members that were scored.
    members: str = ""

    def pairs_with(self, other: "PairedLosses") -> bool:
        """Tell whether both are over the same members."""
        same_units = np.array_equal(self.bundled().sizes, other.bundled().sizes)
        return self.members == other.members and same_units

    def gap_to(self, other: "PairedLosses") -> Gap:
        """Measure by how much this loss exceeds the `other`, over the same members."""
        own, theirs = self, other
        if len(own.parts) != len(theirs.parts):
            own, theirs = own.bundled(), theirs.bundled()
        gap = own.mean - theirs.mean
        count = len(own.parts)
        if abs(gap) <= _ROUNDING * abs(theirs.mean):
            return Gap(0.0, 0.0, 1)
        if count < 2:
            return Gap(gap, np.nan, 1)
        differences = own.parts - theirs.parts
        return Gap(gap, float(differences.std(ddof=1) * np.sqrt(count)), _degrees(differences))

    def bundled(self) -> "PairedLosses":
        """Sum neighbouring units, which are in random order, to few bundles of several members."""
        if len(self.parts) <= _MOST_BUNDLES and self.sizes.min() >= _LEAST_IN_A_BUNDLE:
            return self
        before = np.cumsum(self.sizes) - self.sizes
        width = max(_LEAST_IN_A_BUNDLE, -(-int(self.sizes.sum()) // _MOST_BUNDLES))
        starts = np.unique(before // width, return_index=True)[1]
        # A bundle that came out too small joins the one before it. The first is never too small.
        large = np.add.reduceat(self.sizes, starts) >= _LEAST_IN_A_BUNDLE
        starts = np.union1d(starts[large], [0])
        parts = np.add.reduceat(self.parts, starts)
        return PairedLosses(self.mean, parts, np.add.reduceat(self.sizes, starts), self.members)

    def as_json(self) -> dict[str, Any]:
        """Give the form that may be stored and shared."""
        bundles = self.bundled()
        return {
            "mean": self.mean,
            "members": self.members,
            "sizes": bundles.sizes.tolist(),
            "parts": [float(f"{part:.10g}") for part in bundles.parts],
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "PairedLosses":
        parts = np.array(saved["parts"], float)
        return cls(saved["mean"], parts, np.array(saved["sizes"]), saved["members"])

    @classmethod
    def pooled(cls, draws: Sequence["PairedLosses"]) -> "PairedLosses":
        """Average several draws of folds over the same members. That adds no members."""
        mean = float(np.mean([draw.mean for draw in draws]))
        parts = np.mean([draw.parts for draw in draws], axis=0)
        return cls(mean, parts, draws[0].sizes, draws[0].members)


def _degrees(differences: np.ndarray) -> float:
    """Count the degrees of freedom of a variance that may rest on few members (Satterthwaite)."""
    squares = (differences - differences.mean()) ** 2
    if not squares.var():
        return len(squares) - 1
    effective = 2 * len(squares) * squares.mean() ** 2 / squares.var()
    return float(min(max(effective, _FEWEST_DEGREES), len(squares) - 1))


def pooled_gap(gaps: Sequence[Gap]) -> Gap:
    """Average the gaps under several seeds, whose members overlap and so count only once."""
    values = [gap.gap for gap in gaps]
    variance = float(np.mean([gap.std_error**2 for gap in gaps]))
    if len(gaps) > 1:
        variance += float(np.var(values, ddof=1)) / len(gaps)
    return Gap(float(np.mean(values)), variance**0.5, max(gap.degrees for gap in gaps))


def fold_gap(losses: Sequence[float], others: Sequence[float]) -> Gap:
    """Measure a gap from the means of paired folds or origins, for want of members' losses."""
    gaps = np.subtract(losses, others)
    gaps[np.abs(gaps) <= _ROUNDING * np.abs(others)] = 0
    if len(gaps) < 2:
        return Gap(float(gaps.mean()), np.nan, 1)
    return Gap(float(gaps.mean()), float(gaps.std(ddof=1) / np.sqrt(len(gaps))), len(gaps) - 1)
