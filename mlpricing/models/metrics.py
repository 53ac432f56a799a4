"""Row-level metrics, computed exactly from the sums of cells."""

from collections.abc import Sequence

import numpy as np

from mlpricing.models.sample import Sample
from mlpricing.scoring.forms.base import Rates


def score(
    sample: Sample, rates: Rates | None, groups: np.ndarray, premium: np.ndarray | None = None
) -> dict[str, float]:
    """Every metric of the prices. `groups` gives each cell's row in the pricing matrix.

    A model of the premium alone gives `premium`, and no `rates` or empty ones.
    """
    frequency, severity = rates or np.full((2, len(sample)), np.nan)
    premium = frequency * severity if premium is None else premium
    exposure, claims, cost = sample["exposure"], sample["claims"], sample["cost"]
    paid_claims, paid_cost = sample["paid_claims"], sample["paid_cost"]
    poisson = sample["claims_log"] - claims * np.log(frequency) - claims + exposure * frequency
    gamma = paid_claims * (np.log(severity) - 1) - sample["paid_log"] + paid_cost / severity
    rmse = _rmse(sample["cost_squares"], cost, exposure, premium)
    spread = _rmse(sample["cost_squares"], cost, exposure, np.array(_ratio(cost, exposure)))
    return {
        "premium_deviance": _ratio(premium_deviances(sample, premium), exposure),
        "frequency_deviance": _ratio(2 * poisson, exposure),
        "severity_deviance": _ratio(2 * gamma, paid_claims),
        "rmse": rmse,
        "mape": _mape(groups, premium * exposure, cost),
        "gini": gini(exposure, cost, premium),
        "balance": _ratio(premium * exposure, cost),
        "relative_rmse": rmse * _ratio(exposure, cost),
        "frequency_rmse": _rmse(sample["claims_squares"], claims, exposure, frequency),
        "severity_rmse": _rmse(sample["paid_squares"], paid_cost, paid_claims, severity),
        "r2": 1 - (rmse / spread) ** 2 if spread else np.nan,
        "mae": _mae(sample, premium),
    }


def premium_deviances(sample: Sample, premium: np.ndarray) -> np.ndarray:
    """Each cell's sum of its rows' Tweedie deviances (power 1.5), weighted by exposure."""
    root = np.sqrt(premium)
    return 4 * (sample["cost"] / root + sample["exposure"] * root - 2 * sample["cost_root"])


def cell_mse(sample: Sample, premium: np.ndarray, groups: np.ndarray) -> float:
    """The mean squared error of the pure premium over the cells of the pricing matrix."""
    exposure = np.bincount(groups, sample["exposure"])
    gap = np.bincount(groups, premium * sample["exposure"] - sample["cost"])
    return float(np.mean((gap[exposure > 0] / exposure[exposure > 0]) ** 2))


def lorenz(
    exposure: np.ndarray, cost: np.ndarray, premium: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Shares of exposure and of cost, from the lowest premium up, with ties pooled."""
    rank = np.unique(premium, return_inverse=True)[1]
    x, y = (np.cumsum([0, *np.bincount(rank, amount)]) for amount in (exposure, cost))
    return x / x[-1], y / y[-1]


def gini(exposure: np.ndarray, cost: np.ndarray, premium: np.ndarray) -> float:
    if not cost.any():
        return np.nan
    x, y = lorenz(exposure, cost, premium)
    return float(1 - 2 * np.trapezoid(y, x))


def mean_scores(scores: Sequence[dict[str, float]]) -> dict[str, float]:
    """Each metric's mean over the folds in which it exists."""
    existing = {name: [s[name] for s in scores if not np.isnan(s[name])] for name in scores[0]}
    return {name: float(np.mean(values)) if values else np.nan for name, values in existing.items()}


def paired_gap(losses: Sequence[float], others: Sequence[float]) -> tuple[float, float]:
    """The mean of the folds' differences, and its standard error."""
    gaps = np.subtract(losses, others)
    # A blend that keeps one member differs from it by rounding, which is no lead.
    gaps[np.abs(gaps) <= 1e-12 * np.abs(others)] = 0
    error = gaps.std(ddof=1) / np.sqrt(len(gaps)) if len(gaps) > 1 else np.nan
    return float(gaps.mean()), float(error)


def _ratio(above: np.ndarray, below: np.ndarray) -> float:
    return float(above.sum() / below.sum()) if below.any() else np.nan


def _rmse(squares: np.ndarray, total: np.ndarray, weight: np.ndarray, price: np.ndarray) -> float:
    return float(
        np.sqrt(np.maximum(_ratio(squares - price * (2 * total - weight * price), weight), 0))
    )


def _mae(sample: Sample, premium: np.ndarray) -> float:
    """No sum gives it. But |x| = 2 max(x, 0) − x, and only rows with a cost can exceed a price."""
    net = sample["cost"].sum() - premium @ sample["exposure"]
    return float((2 * sample.cost_above(premium) - net) / sample["exposure"].sum())


def _mape(groups: np.ndarray, predicted: np.ndarray, cost: np.ndarray) -> float:
    actual, expected = np.bincount(groups, cost), np.bincount(groups, predicted)
    costly = actual > 0
    return (
        float(100 * np.abs(expected[costly] / actual[costly] - 1).mean())
        if costly.any()
        else np.nan
    )
