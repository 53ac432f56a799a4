"""Next period's total cost as it looks from the history: its noise, and the estimate's error."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from mlpricing.premium.margin.distribution import TotalCost

# A few large claims of one member can make two periods look the same.
_MOST_CORRELATION = 0.8


@dataclass(frozen=True)
class ResidualSums:
    """Sums over the history. d is a member's cost over the target's length, less the premium.

    D is the sum of a member's d over the rows that set the level of the prices.
    """

    squares: float  # Σ d²
    cubes: float  # Σ d³
    level_squares: float  # Σ D²
    level_cubes: float  # Σ D³
    mixed: float  # Σ D·(the member's Σ d²)
    # Σ d² in the last period, and the covariance of Σ D with a later period of those members.
    last_squares: float = 0.0
    renewal: float = 0.0

    def times(self, size: float) -> "ResidualSums":
        """The sums of a history `size` times as large."""
        return ResidualSums(*(size * each for each in dataclasses.astuple(self)))

    def scaled(self, on_squares: float, on_cubes: float) -> "ResidualSums":
        """Multiply the sums of second and of third powers."""
        return ResidualSums(
            squares=on_squares * self.squares,
            cubes=on_cubes * self.cubes,
            level_squares=on_squares * self.level_squares,
            level_cubes=on_cubes * self.level_cubes,
            mixed=on_cubes * self.mixed,
            last_squares=on_squares * self.last_squares,
            renewal=on_squares * self.renewal,
        )


@dataclass(frozen=True)
class CostOutlook:
    """The target period's expected cost, and how it relates to the history."""

    deviations: ResidualSums
    expected: float
    # `expected` over the expected cost of the rows that set the level.
    weight: float
    # The target's Σ exposure·premium² and Σ exposure·premium³, over the history's.
    squares_ratio: float
    cubes_ratio: float
    # The relative standard error that a shock correction and unpaid claims add to `expected`.
    level_error: float = 0.0

    @property
    def process_variance(self) -> float:
        """Of the target period's cost, were its true mean known."""
        return self.squares_ratio * self.deviations.squares

    @property
    def estimation_variance(self) -> float:
        """Of `expected` itself."""
        return self.weight**2 * self.deviations.level_squares

    @property
    def covariance(self) -> float:
        """Of the cost with `expected`: members who renew bring their own level with them."""
        last = self.deviations.last_squares
        renewing = min(1.0, self.process_variance / last) if last else 0.0
        most = _MOST_CORRELATION * math.sqrt(self.process_variance * self.estimation_variance)
        return min(max(renewing * self.weight * self.deviations.renewal, 0.0), most)

    def total_cost(self) -> TotalCost:
        """Give the distribution whose quantiles the cost stays under as often as they say.

        A history that happens to lack large claims understates the mean and the variance together.
        The first Edgeworth term of (cost − expected) / estimated sd corrects for that: with c the
        covariance of the two estimates, it adds c / 2v to the mean, and 3c to the third cumulant.
        """
        sums = self.deviations
        weight = self.weight
        variance = self.process_variance + self.estimation_variance - 2 * self.covariance
        if variance <= 0:
            return TotalCost(self.expected, self.level_error * self.expected, 0.0)
        of_estimate = weight**3 * sums.level_cubes
        together = weight * self.squares_ratio * sums.mixed + of_estimate
        together *= variance / (self.process_variance + self.estimation_variance)
        third = self.cubes_ratio * sums.cubes - of_estimate + 3 * together
        # Costs are skewed to the right. A few cells' misfit to the left must not cut the margin.
        together = max(together, 0.0)
        third = max(third, 0.0)
        variance += (self.level_error * self.expected) ** 2
        return TotalCost.of(self.expected + together / (2 * variance), variance, third)

    def margin(self, confidence: float) -> float:
        """Find the least fraction to add to `expected` to cover the cost with `confidence`."""
        return max(self.total_cost().value_at_risk(confidence) / self.expected - 1, 0.0)

    def spreads(self, exposure: np.ndarray, premium: np.ndarray, steady: float) -> np.ndarray:
        """For each target cell, the variance of its cost less its price, over its mean squared.

        The cells share the total's variance, each in proportion to `steady` + 1 / exposure.
        """
        shape = steady + np.divide(1, exposure, out=np.zeros(len(exposure)), where=exposure > 0)
        variance = self.process_variance + self.estimation_variance
        return np.asarray(shape * variance / (shape @ (exposure * premium) ** 2))

    def grown(self, size: float, *, with_history: bool) -> "CostOutlook":
        """A portfolio `size` times as large, priced from this history or from one grown alike."""
        if with_history:
            return dataclasses.replace(
                self, deviations=self.deviations.times(size), expected=size * self.expected
            )
        figures = (self.expected, self.weight, self.squares_ratio, self.cubes_ratio)
        expected, weight, squares, cubes = (size * each for each in figures)
        return CostOutlook(self.deviations, expected, weight, squares, cubes, self.level_error)
