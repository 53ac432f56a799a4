"""The formulas of `config.metric`: row-level metrics, computed exactly from the sums of cells."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlpricing.config.metric import METRICS
from mlpricing.models.parts import FREQUENCY, PREMIUM, SEVERITY, Part
from mlpricing.models.sample import Sample
from mlpricing.scoring.forms.rates import Rates

PARTS = {part.name: part for part in (PREMIUM, FREQUENCY, SEVERITY)}


@dataclass(frozen=True)
class _PricedPart:
    """One part of a sample, and the `mean` that a model gives each cell."""

    sample: Sample
    part: Part
    mean: np.ndarray
    # Each cell's row in the pricing matrix.
    groups: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.sample[self.part.total]

    @property
    def weight(self) -> np.ndarray:
        return self.sample[self.part.weight]


def score(
    sample: Sample, rates: Rates | None, groups: np.ndarray, premium: np.ndarray | None = None
) -> dict[str, float]:
    """Compute every metric of the prices. `groups` gives each cell's row in the pricing matrix.

    A model of the premium alone gives `premium`, and no `rates`.
    """
    frequency, severity = rates or np.full((2, len(sample)), np.nan)
    if premium is None:
        premium = frequency * severity
    means = {"premium": premium, "frequency": frequency, "severity": severity}
    scores = {}
    for name, metric in METRICS.items():
        priced = _PricedPart(sample, PARTS[metric.part], means[metric.part], groups)
        scores[name] = _FORMULAS[metric.formula](priced)
    return scores


def deviances(sample: Sample, part: Part, mean: np.ndarray) -> np.ndarray:
    """Sum the weighted Tweedie deviances of each cell's rows."""
    # The part's loss if every row were priced at its own outcome.
    if part is FREQUENCY:
        least = sample["claims"] - sample["claims_log"]
    elif part is SEVERITY:
        least = sample["paid_claims"] + sample["paid_log"]
    else:
        least = 4 * sample["cost_root"]
    return 2 * (part.loss(sample[part.total], sample[part.weight], mean) - least)


def premium_deviances(sample: Sample, premium: np.ndarray) -> np.ndarray:
    return deviances(sample, PREMIUM, premium)


def cell_mse(sample: Sample, premium: np.ndarray, groups: np.ndarray) -> float:
    """Take the mean squared error of the pure premium over the cells of the pricing matrix."""
    exposure = np.bincount(groups, sample["exposure"])
    gap = np.bincount(groups, premium * sample["exposure"] - sample["cost"])
    return float(np.mean((gap[exposure > 0] / exposure[exposure > 0]) ** 2))


def lorenz(
    exposure: np.ndarray, cost: np.ndarray, premium: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Accumulate shares of exposure and of cost, from the lowest premium up, with ties pooled."""
    rank = np.unique(premium, return_inverse=True)[1]
    x, y = (np.cumsum([0, *np.bincount(rank, amount)]) for amount in (exposure, cost))
    return x / x[-1], y / y[-1]


def gini(exposure: np.ndarray, cost: np.ndarray, premium: np.ndarray) -> float:
    if not cost.any():
        return np.nan
    x, y = lorenz(exposure, cost, premium)
    return float(1 - 2 * np.trapezoid(y, x))


def mape(exposure: np.ndarray, cost: np.ndarray, premium: np.ndarray, groups: np.ndarray) -> float:
    """Average the per cent error of the `groups` that have a cost."""
    actual = np.bincount(groups, cost)
    expected = np.bincount(groups, premium * exposure)
    costly = actual > 0
    if not costly.any():
        return np.nan
    return float(100 * np.abs(expected[costly] / actual[costly] - 1).mean())


def mean_scores(scores: Sequence[dict[str, float]]) -> dict[str, float]:
    """Average each metric over the folds in which it exists."""
    existing = {name: [s[name] for s in scores if not np.isnan(s[name])] for name in scores[0]}
    return {name: float(np.mean(values)) if values else np.nan for name, values in existing.items()}


def _ratio(above: np.ndarray, below: np.ndarray) -> float:
    return float(above.sum() / below.sum()) if below.any() else np.nan


def _deviance(priced: _PricedPart) -> float:
    return _ratio(deviances(priced.sample, priced.part, priced.mean), priced.weight)


def _rmse(priced: _PricedPart) -> float:
    mean = priced.mean
    squares = priced.sample[priced.part.squares] - mean * (2 * priced.total - priced.weight * mean)
    return float(np.sqrt(np.maximum(_ratio(squares, priced.weight), 0)))


def _r2(priced: _PricedPart) -> float:
    flat = np.array(_ratio(priced.total, priced.weight))
    spread = _rmse(_PricedPart(priced.sample, priced.part, flat, priced.groups))
    return 1 - (_rmse(priced) / spread) ** 2 if spread else np.nan


def _mae(priced: _PricedPart) -> float:
    """Use |x| = 2 max(x, 0) − x, since only rows with a cost can exceed their price."""
    net = priced.total.sum() - priced.mean @ priced.weight
    return float((2 * priced.sample.cost_above(priced.mean) - net) / priced.weight.sum())


_FORMULAS: Mapping[str, Callable[[_PricedPart], float]] = {
    "deviance": _deviance,
    "rmse": _rmse,
    "relative_rmse": lambda priced: _rmse(priced) * _ratio(priced.weight, priced.total),
    "r2": _r2,
    "mae": _mae,
    "mape": lambda priced: mape(priced.weight, priced.total, priced.mean, priced.groups),
    "gini": lambda priced: gini(priced.weight, priced.total, priced.mean),
    "balance": lambda priced: _ratio(priced.mean * priced.weight, priced.total),
}
