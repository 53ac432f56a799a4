"""The noise of rows that each sum many members, told apart from a model's misfit.

A cell's deviation from its price is mostly misfit, which cancels in the total and comes back each
period. Noise shows in how the same cell varies from one period to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from mlpricing.data.training.cells import cell_keys
from mlpricing.data.training.rows import Rows
from mlpricing.models.multiplicative import fit_multipliers
from mlpricing.premium.margin.outlook import ResidualSums
from mlpricing.premium.margin.residuals import Residuals
from mlpricing.premium.multiplicative import band_keys, numbered, parameters_of
from mlpricing.scoring.factors import Factor

# The degrees of freedom that a dispersion needs to be used at all, and to be trusted.
_LEAST_FREEDOM = 3
_ENOUGH_FREEDOM = 10


@dataclass(frozen=True)
class CellNoise:
    """Variances as multiples of the least possible: Poisson counts of claims that are all alike."""

    # That least variance, of all the rows' cost and of the estimate of the level.
    least: float
    least_of_level: float
    # None if the cells are too few to tell. Unless `repeated` cells gave it, it includes misfit.
    dispersion: float | None
    repeated: bool
    # As in `Residuals`. Out-of-fold prices of a few cells are too wild to give them.
    level_cost: float
    squares: float
    # A cell's relative variance is in proportion to `steady` + 1 / exposure.
    steady: float

    def onto(self, history: Residuals) -> Residuals:
        """Give `history` this noise, unless its own deviations are smaller still."""
        own = history.deviations.squares / self.least
        return self.at(own if self.dispersion is None else min(own, self.dispersion))

    def at(self, dispersion: float) -> Residuals:
        sums = ResidualSums(dispersion * self.least, 0, dispersion * self.least_of_level, 0, 0)
        return Residuals(sums, self.level_cost, self.squares, 1.0)


def cell_noise(rows: Rows, factors: Sequence[Factor], sets_level: str) -> CellNoise:
    exact = {f"cell {name}": sql for name, sql in cell_keys(rows, factors).items()}
    bands = {f"band {name}": sql for name, sql in band_keys(rows, factors).items()}
    terms = {"exposure": "exposure", "claims": rows.total("claims"), "cost": rows.total("cost")}
    groups = {"period": "period", "key": "key", "sets_level": sets_level}
    cells = rows.sums(terms | {"weighted": rows.weigh("exposure")}, exact | bands | groups)
    exposure, claims, cost = (cells[name].to_numpy() for name in terms)
    weight = cells["weighted"].to_numpy() / exposure
    periods = numbered(cells, ["period"])

    groupings = [numbered(cells, list(exact)), periods]
    repeated = len(cells) - parameters_of(groupings) >= _ENOUGH_FREEDOM
    if not repeated:
        groupings = [*(numbered(cells, [name]) for name in bands), periods]
    freedom = len(cells) - parameters_of(groupings)
    counts = exposure * fit_multipliers(groupings, claims, exposure).rates
    costs = exposure * fit_multipliers(groupings, cost, exposure).rates
    least = np.divide(costs**2, counts, out=np.zeros(len(cells)), where=counts > 0)
    dispersion = None
    steady = 0.0
    squares = (cost - costs) ** 2 / weight
    if freedom >= _LEAST_FREEDOM:
        # Pearson's mean fails if large cells vary more than chance, and the plain sum if they are
        # fitted more closely. Both fail low.
        pearson = (squares[least > 0] / least[least > 0]).sum()
        total = max(pearson, len(cells) * squares.sum() / least.sum())
        # Dividing by 2 fewer allows for the error of the dispersion itself, as Student's t does.
        dispersion = float(total / (freedom - 2))
        steady = _steady(squares[costs > 0] / costs[costs > 0] ** 2, exposure[costs > 0])
    level = cells["sets_level"].to_numpy(float)
    return CellNoise(
        least=float(least.sum()),
        least_of_level=float(weight * least @ level),
        dispersion=dispersion,
        repeated=repeated,
        level_cost=float(costs @ level),
        squares=float((costs**2 / exposure).sum()),
        steady=steady,
    )


def _steady(relative_squares: np.ndarray, exposure: np.ndarray) -> float:
    """Estimate a / b of the variance a + b / exposure, by reweighted least squares."""
    typical = np.median(exposure)
    terms = np.column_stack([np.ones(len(exposure)), typical / exposure])
    parts = np.ones(2)
    for _ in range(10):
        fitted = terms @ parts
        parts = nnls(terms / fitted[:, None], relative_squares / fitted)[0]
        if not parts.any():
            return 0.0
    return float(parts[0] / max(parts[1], 1e-9 * parts[0]) / typical)
