"""One leaderboard for the variants of a grid. Those that were scored alike rank together."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mlpricing.config.grid import Variant, described
from mlpricing.evaluation.comparable import differences, scored_on
from mlpricing.models.metrics import paired_gap
from mlpricing.runs.experiment import CompletedRun


@dataclass(frozen=True)
class VariantScores:
    """What the grid keeps of a finished variant. It goes into the journal."""

    # The lines of its leaderboard, and each one's loss on the folds where those can be paired.
    lines: list[dict[str, Any]]
    losses: list[list[float]]
    headline: list[str]
    # Two variants rank together when they agree in all of these.
    scored_on: dict[str, str]
    test_rows: str
    warnings: list[str]

    @classmethod
    def of(cls, finished: CompletedRun, tags: Mapping[str, str]) -> "VariantScores":
        result = finished.result
        lines = finished.leaderboard.to_dict("records")
        return cls(
            lines=[{str(name): value for name, value in line.items()} for line in lines],
            losses=[model.swept.losses for model in getattr(result, "results", ())],
            headline=list(result.headline),
            scored_on=scored_on(tags),
            test_rows=tags.get("test_fingerprint", ""),
            warnings=list(finished.summary.warnings),
        )


Scored = Sequence[tuple[Variant, VariantScores]]


def grid_leaderboard(scored: Scored) -> pd.DataFrame:
    """Each group of variants in turn, with its models best first."""
    lines = []
    for number, group in enumerate(_groups(scored), 1):
        entries = [
            (variant, line, scores.losses[place] if scores.losses else None)
            for variant, scores in group
            for place, line in enumerate(scores.lines)
        ]
        entries.sort(key=lambda entry: _loss(*entry[1:]))
        best = entries[0][2]
        for rank, (variant, line, losses) in enumerate(entries, 1):
            place = {"model": line["model"], "variant": variant.name, **variant.values}
            lines.append(place | {"group": number} | line | {"rank": rank})
            if losses and best:
                lines[-1]["gap_to_best"], lines[-1]["gap_std_error"] = paired_gap(losses, best)
    # As objects, swept values stay what they were: 500 beside null does not become 500.0.
    swept = {
        key: pd.Series([line[key] for line in lines], dtype=object) for key in scored[0][0].values
    }
    return pd.DataFrame(lines).assign(**swept)


def reasons_apart(scored: Scored) -> list[str]:
    """Why each later group ranks apart from the first, and where test figures do not compare."""
    groups, reasons = _groups(scored), []
    first = groups[0][0][1].scored_on
    for number, group in enumerate(groups, 1):
        own = group[0][1].scored_on
        if causes := differences(own, first):
            reasons.append(
                f"Group {number}{_mark(group, groups[0])} ranks apart from group 1: it was scored "
                f"on {causes}, so their figures do not compare."
            )
        if len({scores.test_rows for _, scores in group}) > 1:
            reasons.append(
                f"In group {number} the test rows differ, so test figures do not compare."
            )
    return reasons


def _groups(scored: Scored) -> list[Scored]:
    groups: dict[str, list[tuple[Variant, VariantScores]]] = {}
    for variant, scores in scored:
        key = json.dumps(scores.scored_on, sort_keys=True)
        groups.setdefault(key, []).append((variant, scores))
    return list(groups.values())


def _mark(group: Scored, first: Scored) -> str:
    """The swept values that all of `group` has, and none of `first`."""
    values = group[0][0].values
    marks = {
        key: value
        for key, value in values.items()
        if all(variant.values[key] == value for variant, _ in group)
        and all(variant.values[key] != value for variant, _ in first)
    }
    return f" ({described(marks)})" if marks else ""


def _loss(line: Mapping[str, Any], losses: Sequence[float] | None) -> list[float]:
    """What a single run ranks by. Of models that agree to rounding, the earlier leads."""
    figures = [pd.Series(losses).mean()] if losses else [line["mape"], line["rmse"]]
    return [math.inf if math.isnan(figure) else float(f"{figure:.12g}") for figure in figures]
