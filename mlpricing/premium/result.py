"""A model with its loadings, and the figures behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.current import Comparison
from mlpricing.premium.margin.risk import Risk
from mlpricing.premium.trend import Trend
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
    trend: Trend | None = None

    @property
    def tables(self) -> dict[str, Any]:
        """Give the files that it adds to the model's folder, by name."""
        if self.risk is None:
            return {}
        risk = self.risk.as_json() | dict(self.uniform)
        risk["trend"] = self.trend.rate if self.trend else 0.0
        tables: dict[str, Any] = {"risk.json": risk}
        if self.trend and self.trend.by_year is not None:
            tables["trend.csv"] = self.trend.by_year
        if self.comparison:
            risk["current"] = self.comparison.total
            tables["comparison.csv"] = self.comparison.by_cell
        return tables
