"""A model's margin, and the content of its risk.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlpricing.config.premium import Margin
from mlpricing.errors import InputError
from mlpricing.premium.margin.distribution import TotalCost, bernoulli_total
from mlpricing.premium.margin.outlook import CostOutlook
from mlpricing.premium.target import Target

_CONFIDENCES = (0.9, 0.95, 0.99, 0.995)
_RETENTIONS = (1.0, 1.05, 1.1, 1.25)
_SIZES = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 100.0)


def bernoulli_risks(
    target: Target, frequency: np.ndarray, severity: np.ndarray
) -> TotalCost | None:
    """The total if each row claims once at most. None if some row expects more than one claim."""
    chance = frequency * target.row_exposure
    if (chance > 1).any():
        return None
    return bernoulli_total(chance, severity, target.exposure / target.row_exposure)


def risk_figures(
    outturn: CostOutlook, exposure: float, asked: float | Margin, classic: Mapping[str, TotalCost]
) -> dict[str, Any]:
    """Amounts are totals of the target period before cost sharing. Premiums are per exposure."""
    total, expected = outturn.total_cost(), outturn.expected
    confidence = asked.confidence if isinstance(asked, Margin) else Margin().confidence
    least = outturn.margin(confidence)
    if not isinstance(asked, Margin):
        method, margin = "given", asked
    elif (method := asked.method) == "members":
        margin = least
    elif method in classic:
        margin = classic[method].classic_margin(confidence)
    else:
        raise InputError(
            "premium.margin.method: `bernoulli` allows a member one claim at most, and some "
            "expect more. Use `members`."
        )
    return {
        "expected_cost": expected,
        "std_dev": total.std_dev,
        "margin": margin,
        "method": method,
        "coverage": total.probability(expected * (1 + margin)),
        "confidence": confidence,
        "exposure": exposure,
        "process_std_dev": outturn.process_variance**0.5,
        "estimation_std_dev": outturn.estimation_variance**0.5,
        "skewness": total.skewness,
        "mean": total.mean,
        "minimum_margin": least,
        "minimum_premium": expected * (1 + least) / exposure,
        "value_at_risk": total.value_at_risk(confidence),
        "tail_value_at_risk": total.tail_value_at_risk(confidence),
        "by_confidence": [
            {
                "confidence": level,
                "margin": outturn.margin(level),
                "value_at_risk": total.value_at_risk(level),
                "tail_value_at_risk": total.tail_value_at_risk(level),
            }
            for level in sorted({*_CONFIDENCES, confidence})
        ],
        "stop_loss": [
            {
                "share": share,
                "retention": share * expected,
                "premium": total.stop_loss(share * expected),
            }
            for share in sorted({*_RETENTIONS, 1 + margin})
        ],
        "by_size": [
            {
                "exposure": size * exposure,
                "margin": outturn.grown(size, with_history=True).margin(confidence),
                "margin_on_this_history": outturn.grown(size, with_history=False).margin(
                    confidence
                ),
            }
            for size in _SIZES
        ],
        "classic": {
            name: {"std_dev": own.std_dev, "margin": own.classic_margin(confidence)}
            for name, own in classic.items()
        },
    }
