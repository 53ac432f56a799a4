"""A model with its loadings, and the figures behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.current import Comparison
from mlpricing.premium.margin.risk import Risk
from mlpricing.scoring.model import PricingModel


@dataclass(frozen=True, kw_only=True)
class ModelWithLoadings:
    """Without a `premium` section, it holds the model alone."""

    model: PricingModel
    assumptions: Assumptions | None = None
    risk: Risk | None = None
    # The premium, and the rate per insured value, that would be the same for all members.
    uniform: Mapping[str, float] = field(default_factory=dict)
    comparison: Comparison | None = None

    @property
    def tables(self) -> dict[str, Any]:
        """Give the files that it adds to the model's folder, by name."""
        if self.risk is None:
            return {}
        risk = self.risk.as_json() | dict(self.uniform)
        if self.comparison is None:
            return {"risk.json": risk}
        risk["current"] = self.comparison.total
        return {"risk.json": risk, "comparison.csv": self.comparison.by_cell}
