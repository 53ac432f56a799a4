"""The figures that turn a pure premium into a price.

projected  = pure × Π(1 + frequency factor) × Π(1 + severity factor)
risk       = projected × (1 + margin)
commercial = risk × cost sharing / (1 − commission − expenses − profit)
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

from mlpricing.scoring.loadings import Loading, LoadingKind


@dataclass(frozen=True)
class Assumptions:
    # By part (`frequency` or `severity`) and name.
    factors: Mapping[tuple[str, str], float] = field(default_factory=dict)
    margin: float = 0.0
    cost_sharing: float = 1.0
    # Shares of the commercial premium, by name.
    charges: Mapping[str, float] = field(default_factory=dict)
    # Where cost sharing differs by benefit, each one's share. `cost_sharing` is then their mean.
    benefit_shares: Mapping[str, float] | None = None

    def trend(self, part: str) -> float:
        return math.prod(1 + value for (own, _), value in self.factors.items() if own == part)

    @property
    def projection(self) -> float:
        return self.trend("frequency") * self.trend("severity")

    @property
    def for_claims(self) -> float:
        """The share of the commercial premium that the plan expects to pay in claims."""
        return (1 - math.fsum(self.charges.values())) / (1 + self.margin)

    def loadings(self) -> tuple[Loading, ...]:
        """List the steps of the trace. Each charge adds its share of the commercial premium."""
        steps = [
            Loading(f"{part}_{name}", "projected_premium", 1 + value, kind=cast(LoadingKind, part))
            for (part, name), value in self.factors.items()
        ]
        if self.margin:
            steps.append(Loading("margin", "risk_premium", 1 + self.margin, kind="margin"))
        if self.cost_sharing != 1:
            steps.append(
                Loading(
                    "cost_sharing",
                    "commercial_premium",
                    self.cost_sharing,
                    self.benefit_shares,
                    kind="cost_sharing",
                )
            )
        reached = 1 - math.fsum(self.charges.values())
        for name, share in self.charges.items():
            if share:
                steps.append(
                    Loading(name, "commercial_premium", (reached + share) / reached, kind="charge")
                )
                reached += share
        return tuple(steps)
