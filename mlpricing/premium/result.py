"""A model with its loadings, and the figures behind them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.comparison import Comparison
from mlpricing.premium.development import BaseClaims, RatesByAge
from mlpricing.premium.margin.risk import Risk
from mlpricing.premium.plans.scores import PlanChecks
from mlpricing.premium.trend import Trend
from mlpricing.scoring.model import PricingModel


@dataclass(frozen=True, kw_only=True)
class ModelWithLoadings:
    """Without a `premium` section, it holds the model, and a tariff's subsidies."""

    model: PricingModel
    assumptions: Assumptions | None = None
    risk: Risk | None = None
    # The premium, and the rate per insured value, that would be the same for all members.
    uniform: Mapping[str, float] = field(default_factory=dict)
    comparison: Comparison | None = None
    trend: Trend | None = None
    base_claims: BaseClaims | None = None
    rates_by_age: RatesByAge | None = None
    # The content of plans.csv, and how well the distribution behind it fits.
    plans: pd.DataFrame | None = None
    plan_checks: PlanChecks | None = None

    @property
    def metrics(self) -> dict[str, float]:
        """Give the columns that it adds to the leaderboard."""
        metrics: dict[str, float] = {}
        if self.plan_checks and self.plan_checks.tested:
            metrics |= {f"test_{name}": own for name, own in self.plan_checks.scores.items()}
        for row in [] if self.plans is None else self.plans.to_dict("records"):
            metrics[f"actuarial_value_{row['plan']}"] = row["actuarial_value"]
            metrics[f"premium_{row['plan']}"] = row["commercial_premium"]
        return metrics

    @property
    def tables(self) -> dict[str, Any]:
        """Give the files that it adds to the model's folder, by name."""
        tables: dict[str, Any] = {"plans.csv": self.plans}
        if self.trend:
            tables["trend.csv"] = self.trend.by_year
        if self.comparison:
            tables["comparison.csv"] = self.comparison.by_cell
            tables["loss_ratios.csv"] = self.comparison.by_year
        if self.plan_checks:
            tables["cost_above.csv"] = self.plan_checks.above
            tables["plan_shares.csv"] = self.plan_checks.shares
        tables = {name: own for name, own in tables.items() if own is not None and len(own)}
        if self.risk:
            risk = self.risk.as_json() | dict(self.uniform)
            risk["trend"] = self.trend.rate if self.trend else 0.0
            if self.comparison and self.comparison.total:
                risk["current"] = self.comparison.total
            tables["risk.json"] = risk
        return tables
