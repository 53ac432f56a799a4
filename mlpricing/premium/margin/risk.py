"""A model's margin, and the content of its risk.json."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlpricing.config.premium import Margin
from mlpricing.errors import InputError
from mlpricing.premium.margin.distribution import TotalCost, bernoulli_total
from mlpricing.premium.margin.outlook import CostOutlook
from mlpricing.premium.target import Target

# The rows of the tables: levels in common use, and shares of the expected cost and of the size.
_CONFIDENCES = (0.9, 0.95, 0.99, 0.995)
_RETENTIONS = (1.0, 1.05, 1.1, 1.25)
_SIZES = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 100.0)


@dataclass(frozen=True, kw_only=True)
class Risk:
    """The target period's total cost, and the margin that is charged on it.

    Its spread is that of what the plan pays. Amounts are on the scale of the cost before sharing.
    """

    outlook: CostOutlook
    exposure: float
    confidence: float
    margin: float
    method: str
    classic: Mapping[str, TotalCost]
    # By source, the relative standard error that it adds to the level of the prices.
    level_errors: Mapping[str, float] = field(default_factory=dict)
    # The plan's share of the expected cost.
    cost_sharing: float = 1.0

    @property
    def expected_cost(self) -> float:
        return self.outlook.expected

    @property
    def coverage(self) -> float:
        """Give the probability that the margin is enough."""
        return self.outlook.total_cost().probability(self.expected_cost * (1 + self.margin))

    @property
    def minimum_margin(self) -> float:
        return self.outlook.margin(self.confidence)

    def summary(self) -> dict[str, Any]:
        """Give the single figures by name. Amounts are totals, and premiums are per exposure."""
        total = self.outlook.total_cost()
        return {
            "expected_cost": self.expected_cost,
            "cost_sharing": self.cost_sharing,
            "std_dev": total.std_dev,
            "margin": self.margin,
            "method": self.method,
            "coverage": self.coverage,
            "confidence": self.confidence,
            "exposure": self.exposure,
            "process_std_dev": self.outlook.process_variance**0.5,
            "estimation_std_dev": self.outlook.estimation_variance**0.5,
            "skewness": total.skewness,
            "mean": total.mean,
            "minimum_margin": self.minimum_margin,
            "minimum_premium": self.expected_cost * (1 + self.minimum_margin) / self.exposure,
            "value_at_risk": total.value_at_risk(self.confidence),
            "tail_value_at_risk": total.tail_value_at_risk(self.confidence),
        }

    def by_confidence(self) -> list[dict[str, float]]:
        total = self.outlook.total_cost()
        return [
            {
                "confidence": level,
                "margin": self.outlook.margin(level),
                "value_at_risk": total.value_at_risk(level),
                "tail_value_at_risk": total.tail_value_at_risk(level),
            }
            for level in sorted({*_CONFIDENCES, self.confidence})
        ]

    def stop_loss(self) -> list[dict[str, float]]:
        total = self.outlook.total_cost()
        rows = []
        for share in sorted({*_RETENTIONS, 1 + self.margin}):
            amount = share * self.expected_cost
            rows.append({"share": share, "retention": amount, "premium": total.stop_loss(amount)})
        return rows

    def by_size(self) -> list[dict[str, float]]:
        def margin(size: float, with_history: bool) -> float:
            return self.outlook.grown(size, with_history=with_history).margin(self.confidence)

        return [
            {
                "exposure": size * self.exposure,
                "margin": margin(size, with_history=True),
                "margin_on_this_history": margin(size, with_history=False),
            }
            for size in _SIZES
        ]

    def classic_margins(self) -> dict[str, dict[str, float]]:
        return {
            name: {"std_dev": total.std_dev, "margin": total.classic_margin(self.confidence)}
            for name, total in self.classic.items()
        }

    def as_json(self) -> dict[str, Any]:
        tables = {
            "by_confidence": self.by_confidence(),
            "stop_loss": self.stop_loss(),
            "by_size": self.by_size(),
            "classic": self.classic_margins(),
        }
        errors = {f"{n}_std_dev": own * self.expected_cost for n, own in self.level_errors.items()}
        return self.summary() | tables | {"trend_std_dev": 0.0} | errors


def bernoulli_risks(
    target: Target, frequency: np.ndarray, severity: np.ndarray
) -> TotalCost | None:
    """Give the total if each row claims once at most, or None if some row expects more."""
    chance = frequency * target.row_exposure
    if (chance > 1).any():
        return None
    return bernoulli_total(chance, severity, target.exposure / target.row_exposure)


def risk_of(
    outlook: CostOutlook,
    exposure: float,
    asked: float | Margin,
    classic: Mapping[str, TotalCost],
) -> Risk:
    """Settle the margin that is `asked` for."""
    confidence = asked.confidence if isinstance(asked, Margin) else Margin().confidence
    method = asked.method if isinstance(asked, Margin) else "given"
    if not isinstance(asked, Margin):
        margin = asked
    elif method == "members":
        margin = outlook.margin(confidence)
    elif method in classic:
        margin = classic.get(f"{method}_paid", classic[method]).classic_margin(confidence)
    else:
        raise InputError(
            "premium.margin.method: `bernoulli` allows a member one claim at most, and some "
            "expect more. Use `members`."
        )
    return Risk(
        outlook=outlook,
        exposure=exposure,
        confidence=confidence,
        margin=margin,
        method=method,
        classic=classic,
    )
