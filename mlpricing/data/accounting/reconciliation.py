"""The reconciliation: what was read is what is used plus what is set aside."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from fractions import Fraction
from typing import Any

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.problems import (
    ASKED_FOR,
    Ledger,
    Problem,
    Totals,
    importance,
    title_of,
)
from mlpricing.errors import RunError, UnusableRows


@dataclass(frozen=True)
class Summary:
    """`assumptions` are sentences. `kept_share` is the share of the cost that `where` keeps."""

    used: Totals
    set_aside: Mapping[str, Totals]
    claim_lines: int
    problems: tuple[Problem, ...]
    assumptions: tuple[str, ...] = ()
    adjustments: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    kept_share: Fraction = Fraction(1)

    def noting(self, *problems: Problem) -> "Summary":
        return replace(self, problems=(*self.problems, *problems))

    def adjusted(self, name: str, figures: Mapping[str, Any]) -> "Summary":
        return replace(self, adjustments={**self.adjustments, name: figures})

    def shareable(self, min_members: int) -> "Summary":
        """Without the cost of a problem of so few rows in use that it would be a member's own."""
        return replace(
            self,
            problems=tuple(
                each
                if each.set_aside or each.count >= min_members or not each.cost
                else replace(each, cost=None)
                for each in self.problems
            ),
        )

    def warnings(self) -> list[str]:
        return [f"{_sized(each)}. {each.advice}" for each in self.problems if each.warns]

    @property
    def read(self) -> Totals:
        return sum(self.set_aside.values(), self.used)

    @property
    def lost(self) -> dict[str, Fraction]:
        """The size of the cost set aside for each reason that the experiment did not ask for.

        Lines that no row claims may belong to any, so they count by the share that `where` keeps.
        """
        unowned = ("claim_without_member", "cost_without_member", "duplicate_line")
        return {
            reason: abs(totals.cost) * (self.kept_share if reason in unowned else 1)
            for reason, totals in self.set_aside.items()
            if reason not in ASKED_FOR and totals.cost
        }

    @property
    def share_set_aside(self) -> float:
        """By size, so that refunds set aside do not hide claims set aside."""
        lost = sum(self.lost.values())
        return float(lost / (lost + self.used.cost)) if lost else 0.0

    def as_dict(self) -> dict[str, Any]:
        return {
            **self.used.as_dict(),
            "set_aside": {reason: totals.as_dict() for reason, totals in self.set_aside.items()},
            "read": {**self.read.as_dict(), "claim_lines": self.claim_lines},
            "share_set_aside": self.share_set_aside,
            "problems": [
                {**asdict(problem), "examples": list(problem.examples)} for problem in self.problems
            ],
            "assumptions": list(self.assumptions),
            "adjustments": dict(self.adjustments),
        }

    def reconciliation(self) -> list[tuple[str, Totals]]:
        aside = [
            (f"Set aside: {_lower_first(title_of(reason))}", totals)
            for reason, totals in self.set_aside.items()
        ]
        return [("Read", self.read), *aside, ("Used", self.used)]

    def lines(self) -> list[str]:
        """The reconciliation as a table, then a line for each assumption and problem."""
        table = [["", "rows", "exposure", "claims", "cost"]]
        for label, totals in self.reconciliation():
            rows, exposure, claims, cost = totals.as_dict().values()
            table.append([label, f"{rows:,}", f"{exposure:,.2f}", f"{claims:,.0f}", f"{cost:,.2f}"])
        widths = [max(len(row[column]) for row in table) for column in range(5)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in table
        ]
        return [*lines, *self.assumptions, *(f"- {_described(each)}" for each in self.problems)]


def _sized(problem: Problem) -> str:
    cost = f", cost {problem.cost:,.2f}" if problem.cost else ""
    return f"{problem.title}: {counted(problem)} {problem.among}".rstrip() + cost


def _described(problem: Problem) -> str:
    first = "".join(f"; first at {place}" for place in problem.examples[:1])
    cost = "" if problem.cost is None else f", cost {problem.cost:,.2f}"
    return f"{problem.title}: {counted(problem)}{cost}{first}"


def counted(problem: Problem) -> str:
    unit = "claim line" if problem.unit == "line" else problem.unit
    return f"1 {unit}" if problem.count == 1 else f"{problem.count:,} {unit}s"


def close_ledger(ledger: Ledger, used: Totals) -> Summary:
    """The summary, once its totals agree with those taken straight from the files."""
    summary = Summary(
        used,
        {reason: ledger.aside[reason] for reason in sorted(ledger.aside, key=importance)},
        ledger.claim_lines,
        tuple(sorted(ledger.problems, key=lambda problem: importance(problem.name))),
        tuple(ledger.assumptions),
        kept_share=ledger.kept_share,
    )
    for name, in_files, accounted in (
        ("cost", ledger.cost_read, summary.read.cost),
        ("exposure", ledger.exposure_read, summary.read.exposure),
    ):
        if abs(in_files - accounted) > 0.005 + 1e-14 * abs(in_files):
            raise RunError(
                f"the files hold {float(in_files):,.2f} of {name}, but {float(accounted):,.2f} is "
                "accounted for. If no file changed meanwhile, this is a fault in mlpricing."
            )
    return summary


def refusal(summary: Summary, data: DataSection) -> str | None:
    """Why these data cannot be priced, if they cannot."""
    if summary.used.rows and summary.used.cost and summary.share_set_aside <= data.max_set_aside:
        return None
    causes = "".join(
        f"\n  {_described(problem)}. {problem.advice}"
        for problem in sorted(summary.problems, key=lambda problem: -abs(problem.cost or 0))
        if problem.set_aside and (problem.name in summary.lost or not summary.used.cost)
    )
    if not summary.used.rows and "where" in summary.set_aside:
        absent = "".join(f" {each.advice}" for each in summary.problems if each.unit == "value")
        return f"data.where: it keeps no row that can be used.{absent}{causes}"
    if not summary.used.rows:
        return f"data.path: no row can be used.{causes}"
    if not summary.used.cost:
        return f"data: the rows in use have no cost, so there is nothing to price.{causes}"
    return (
        f"{summary.share_set_aside:.2%} of the cost is set aside, and data.max_set_aside allows "
        f"{data.max_set_aside:.2%}. Correct the data, or raise data.max_set_aside.{causes}"
    )


def refuse_excess(summary: Summary, data: DataSection) -> None:
    if reason := refusal(summary, data):
        raise UnusableRows(reason)


def _lower_first(text: str) -> str:
    return text[0].lower() + text[1:]
