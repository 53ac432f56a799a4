"""The noise of rows that each sum many members, told apart from a model's misfit.

A cell's deviation from its price is mostly misfit, which cancels in the total and comes back each
period. Noise shows in how the same cell varies from one period to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.data.training.cells import cell_keys
from mlpricing.data.training.rows import Rows
from mlpricing.premium.margin import ResidualSums
from mlpricing.premium.multiplicative import band_keys, fitted_rates, numbered, parameters_of
from mlpricing.premium.residuals import History
from mlpricing.scoring.factors import Factor

# The degrees of freedom that a dispersion needs to be used at all, and to be trusted.
_LEAST_FREEDOM, _ENOUGH_FREEDOM = 3, 10


@dataclass(frozen=True)
class CellNoise:
    """Variances as multiples of the least possible: Poisson counts of claims that are all alike."""

    # That least variance, of all the rows' cost and of the estimate of the level.
    least: float
    least_of_level: float
    # None if the cells are too few to tell. Unless `repeated` cells gave it, it includes misfit.
    dispersion: float | None
    repeated: bool
    # As in `History`. Out-of-fold prices of a few cells are too wild to give them.
    level_cost: float
    squares: float

    def onto(self, history: History) -> History:
        """`history` with this noise, unless its own deviations are smaller still."""
        own = history.deviations.squares / self.least
        return self.at(own if self.dispersion is None else min(own, self.dispersion))

    def at(self, dispersion: float) -> History:
        squares, of_level = dispersion * self.least, dispersion * self.least_of_level
        return History(ResidualSums(squares, 0, of_level, 0, 0), self.level_cost, self.squares, 1.0)


def cell_noise(rows: Rows, factors: Sequence[Factor], sets_level: str) -> CellNoise:
    exact = {f"cell {name}": sql for name, sql in cell_keys(rows, factors).items()}
    bands = {f"band {name}": sql for name, sql in band_keys(rows, factors).items()}
    terms = {"exposure": "exposure", "claims": rows.total("claims"), "cost": rows.total("cost")}
    groups = {"period": "period", "key": "key", "sets_level": sets_level}
    cells = rows.sums(terms | {"weighted": rows.weigh("exposure")}, exact | bands | groups)
    exposure, claims, cost = (cells[name].to_numpy() for name in terms)
    weight, periods = cells["weighted"].to_numpy() / exposure, numbered(cells, ["period"])

    groupings = [numbered(cells, list(exact)), periods]
    repeated = len(cells) - parameters_of(groupings) >= _ENOUGH_FREEDOM
    if not repeated:
        groupings = [*(numbered(cells, [name]) for name in bands), periods]
    freedom = len(cells) - parameters_of(groupings)
    counts, costs = (exposure * fitted_rates(groupings, own, exposure) for own in (claims, cost))
    least = np.divide(costs**2, counts, out=np.zeros(len(cells)), where=counts > 0)
    dispersion = None
    if freedom >= _LEAST_FREEDOM:
        pearson = ((cost - costs) ** 2)[least > 0] / (weight * least)[least > 0]
        # Dividing by 2 fewer allows for the error of the dispersion itself, as Student's t does.
        dispersion = float(pearson.sum() / (freedom - 2))
    level = cells["sets_level"].to_numpy(float)
    sums = float(costs @ level), float((costs**2 / exposure).sum())
    return CellNoise(float(least.sum()), float(weight * least @ level), dispersion, repeated, *sums)
