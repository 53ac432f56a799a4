"""What the gate hands back."""

from dataclasses import dataclass, field

from mlpricing.evaluation.production.impact import Impact


@dataclass(frozen=True)
class Check:
    """`passed` is None for a check that could not be made and does not stop a promotion."""

    name: str
    passed: bool | None
    detail: str


@dataclass(frozen=True)
class Verdict:
    checks: list[Check] = field(default_factory=list)
    impact: Impact | None = None
    # Which premiums the impact compares, and on which rows.
    impact_title: str = ""
