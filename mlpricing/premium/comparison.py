"""A model's prices beside each cell's own expected cost, and beside the premiums in force."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from mlpricing.premium.current import InForce
from mlpricing.premium.matrix import MatrixRows
from mlpricing.premium.target import Target
from mlpricing.scoring.renewal import Renewal
from mlpricing.scoring.values.headers import factor_header

# Each class of change starts here.
_CHANGES = {
    "over 25% less": -np.inf,
    "10 to 25% less": -0.25,
    "up to 10% less": -0.10,
    "the same": -1e-9,
    "up to 10% more": 1e-9,
    "10 to 25% more": 0.10 + 1e-9,
    "over 25% more": 0.25 + 1e-9,
}
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True, kw_only=True)
class CellPrices:
    """Figures for each cell of the target, per unit of exposure."""

    price: np.ndarray
    # The part of the price that is meant for claims, and what the plan expects to pay.
    for_claims: np.ndarray
    cost: np.ndarray


@dataclass(frozen=True)
class Comparison:
    """The content of comparison.csv. The rest needs premiums in force."""

    by_cell: pd.DataFrame
    total: dict[str, Any] = field(default_factory=dict)
    # The content of loss_ratios.csv.
    by_year: pd.DataFrame | None = None
    renewal: Renewal | None = None


def subsidies(grid: MatrixRows, target: Target, prices: CellPrices) -> Comparison:
    """Say who subsidises whom, where no premiums are in force."""
    amounts = {"expected_cost": prices.cost, "price": prices.price, "subsidy": _subsidy(prices)}
    sums = pd.DataFrame(amounts).mul(target.exposure, axis=0).assign(exposure=target.exposure)
    sums = sums.groupby(grid.groups).sum().query("exposure > 0")
    columns = {
        "exposure": sums["exposure"],
        "expected_cost": sums["expected_cost"] / sums["exposure"],
        "commercial_premium": sums["price"] / sums["exposure"],
        "subsidy": sums["subsidy"] / sums["exposure"],
    }
    return Comparison(_labelled(grid.labels, columns))


def compare(
    in_force: InForce,
    grid: MatrixRows,
    target: Target,
    prices: CellPrices,
    spreads: np.ndarray,
    level_error: float,
) -> Comparison:
    """Compare the prices with those in force, by the cells of `grid` and in total.

    `spreads` has the relative variance of each target cell's cost. All share the `level_error`.
    """
    current = in_force.of_target(target)
    compared = (current > 0) & (target.exposure > 0)
    exposure = target.exposure[compared]
    amounts = {
        "current_premium": current,
        "expected_cost": prices.cost,
        "commercial_premium": prices.price,
        "subsidy": _subsidy(prices),
    }
    renewal = None
    if (most := in_force.section.max_increase) is not None:
        uplift = solve_uplift(exposure, prices.price[compared], (1 + most) * current[compared])
        renewal = Renewal(in_force.column, most, uplift)
        amounts["renewal_premium"] = renewal.premium(prices.price, current)
    cells = pd.DataFrame(amounts)[compared]
    variance = spreads[compared] * (exposure * cells["expected_cost"]) ** 2
    sums = cells.mul(exposure, axis=0).assign(exposure=exposure, variance=variance)
    sums = sums.groupby(grid.groups[compared]).sum()

    columns = _figures(sums, in_force.section.scale)
    relative = (sums["variance"] / sums["expected_cost"] ** 2).fillna(0) + level_error**2
    shape = 1 / relative.clip(1e-12)
    for end, tail in (("lower", 0.025), ("upper", 0.975)):
        columns[f"expected_cost_{end}"] = (
            columns["expected_cost"] * gammaincinv(shape, tail) / shape
        )

    whole = sums.sum()
    total: dict[str, Any] = {
        name: float(value) for name, value in _figures(whole, in_force.section.scale).items()
    }
    charged = "renewal_premium" if renewal else "commercial_premium"
    change = (cells[charged] / cells["current_premium"] - 1).to_numpy()
    total |= {
        "new_loss_ratio": total["expected_cost"] / total[charged],
        "current_total": float(whole["current_premium"]),
        "needed_total": float(whole["commercial_premium"]),
    }
    total |= _spread_of(change, exposure)
    if renewal:
        shortfall = float(whole["commercial_premium"] - whole["renewal_premium"])
        total |= {
            "max_increase": renewal.max_increase,
            "uplift": renewal.uplift,
            "at_max_increase": float(
                np.average(change > renewal.max_increase - 1e-9, weights=exposure)
            ),
            "renewal_total": float(whole["renewal_premium"]),
            "shortfall": shortfall if shortfall > 1e-9 * total["needed_total"] else 0.0,
        }
    return Comparison(_labelled(grid.labels, columns), total, renewal=renewal)


def solve_uplift(exposure: np.ndarray, price: np.ndarray, cap: np.ndarray) -> float:
    """Find the multiplier on `price` at which the capped premiums add up to the uncapped ones.

    Where they cannot, it is the least one that brings every premium to its cap.
    """
    reach = cap / price
    if reach.min() >= 1:
        return 1.0
    order = np.argsort(reach)
    needed = (exposure * price)[order]
    # The total is linear between the multipliers at which one more cell meets its cap.
    totals = np.cumsum((exposure * cap)[order]) + reach[order] * (needed.sum() - np.cumsum(needed))
    return max(float(np.interp(needed.sum(), totals, reach[order])), 1.0)


def _subsidy(prices: CellPrices) -> np.ndarray:
    gap = prices.for_claims - prices.cost
    return np.where(np.abs(gap) > 1e-9 * prices.cost, gap, 0.0)


def _figures(sums: Any, scale: float) -> dict[str, Any]:
    """Work out the comparison's columns from sums, which are a table's columns or single totals."""
    exposure = sums["exposure"]
    for_claims = scale * sums["current_premium"]
    figures = {
        "exposure": exposure,
        "current_premium": sums["current_premium"] / exposure,
        "current_pure_premium": for_claims / exposure,
        "expected_cost": sums["expected_cost"] / exposure,
        "gap": sums["expected_cost"] / for_claims - 1,
        "gap_amount": sums["expected_cost"] - for_claims,
        "loss_ratio": sums["expected_cost"] / sums["current_premium"],
        "commercial_premium": sums["commercial_premium"] / exposure,
        "change": sums["commercial_premium"] / sums["current_premium"] - 1,
        "subsidy": sums["subsidy"] / exposure,
    }
    if "renewal_premium" in sums:
        figures["renewal_premium"] = sums["renewal_premium"] / exposure
        figures["renewal_change"] = sums["renewal_premium"] / sums["current_premium"] - 1
    return figures


def _spread_of(change: np.ndarray, exposure: np.ndarray) -> dict[str, Any]:
    band = np.searchsorted(list(_CHANGES.values()), change, side="right") - 1
    shares = np.bincount(band, exposure, len(_CHANGES)) / exposure.sum()
    quantiles = np.quantile(change, _QUANTILES, weights=exposure, method="inverted_cdf")
    return {
        "pay_less": float(shares[:3].sum()),
        "pay_more": float(shares[4:].sum()),
        "exposure_by_change": dict(zip(_CHANGES, shares.tolist(), strict=True)),
        "change_quantiles": dict(zip(map(str, _QUANTILES), quantiles.tolist(), strict=True)),
    }


def _labelled(labels: pd.DataFrame, columns: dict[str, pd.Series]) -> pd.DataFrame:
    named = labels.rename(columns=lambda name: factor_header(name, columns))
    return named.loc[columns["exposure"].index].assign(**columns).reset_index(drop=True)
