"""One leaderboard for the variants of a grid. Those that were scored alike rank together."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.grid import Variant, described
from mlpricing.evaluation.comparable import differences, scored_on
from mlpricing.evaluation.gaps import LOSSES, Gap, PairedLosses, pooled_gap
from mlpricing.runs.experiment import CompletedRun
from mlpricing.scoring.storage import read_json

SEED = "seed"


@dataclass(frozen=True, kw_only=True)
class VariantScores:
    """What the grid keeps of a finished variant. It goes into the journal."""

    # The lines of its leaderboard, and by label the members' losses, where a task has them.
    lines: list[dict[str, Any]]
    losses: dict[str, Any]
    headline: list[str]
    # Two variants rank together when they agree in all of these.
    scored_on: dict[str, str]
    test_rows: str
    warnings: list[str]

    @classmethod
    def of(cls, finished: CompletedRun, tags: Mapping[str, str], folder: Path) -> "VariantScores":
        lines = finished.leaderboard.to_dict("records")
        return cls(
            lines=[{str(name): value for name, value in line.items()} for line in lines],
            losses={
                file.parent.name: read_json(file) for file in folder.glob(f"models/*/{LOSSES}")
            },
            headline=list(finished.result.headline),
            scored_on=scored_on(tags),
            test_rows=tags.get("test_fingerprint", ""),
            warnings=list(finished.summary.warnings),
        )


Scored = Sequence[tuple[Variant, VariantScores]]


@dataclass(frozen=True, kw_only=True)
class _Entry:
    """One model of one variant."""

    variant: Variant
    group: int
    line: Mapping[str, Any]
    # The column that ranks it.
    metric: str
    losses: PairedLosses | None

    @property
    def ranked_by(self) -> list[float]:
        """What a single run ranks by, where lower is better."""
        return [self.losses.mean] if self.losses else [self.line["mape"], self.line["rmse"]]


def grid_leaderboard(scored: Scored) -> pd.DataFrame:
    """List each group of variants in turn, with its models best first."""
    lines = []
    for entries in _entries_by_group(scored):
        entries.sort(key=lambda entry: _rounded(entry.ranked_by))
        best = entries[0].losses
        for rank, entry in enumerate(entries, 1):
            variant = entry.variant
            line = {"model": entry.line["model"], "variant": variant.name, **variant.values}
            line |= {"group": entry.group, **entry.line, "rank": rank}
            if entry.losses and best:
                line |= entry.losses.gap_to(best).columns()
            lines.append(line)
    return _with_values(lines, list(scored[0][0].values))


def pooled_over_seeds(scored: Scored) -> pd.DataFrame | None:
    """Rank each model and setting by its mean over the seeds, if the grid has several.

    One that failed under a seed is left out, since its mean would be over other folds.
    """
    keys = list(scored[0][0].values)
    seeds = {variant.values.get(SEED) for variant, _ in scored}
    if len(seeds) < 2:
        return None
    keys.remove(SEED)
    candidates: dict[str, list[_Entry]] = {}
    for entry in (entry for entries in _entries_by_group(scored) for entry in entries):
        name = repr([entry.line["model"], *(entry.variant.values[key] for key in keys)])
        candidates.setdefault(name, []).append(entry)
    # Candidates compare when they rank together under every seed.
    groups: dict[tuple[int, ...], list[list[_Entry]]] = {}
    for draws in candidates.values():
        draws.sort(key=lambda entry: entry.variant.values[SEED])
        if len(draws) == len(seeds):
            groups.setdefault(tuple(entry.group for entry in draws), []).append(draws)
    lines = []
    for number, group in enumerate(groups.values(), 1):
        group.sort(key=lambda draws: _rounded(np.mean([e.ranked_by for e in draws], axis=0)))
        for rank, draws in enumerate(group, 1):
            first = draws[0]
            figures = [entry.line[first.metric] for entry in draws]
            line = {
                "model": first.line["model"],
                **{key: first.variant.values[key] for key in keys},
            }
            line |= {"group": number, "rank": rank, "seeds": len(seeds), "metric": first.metric}
            line |= {"mean": np.mean(figures), "std_dev": np.std(figures, ddof=1)}
            if gap := _pooled_gap(draws, group[0]):
                line |= gap.columns()
            lines.append(line)
    return _with_values(lines, keys) if lines else None


def _pooled_gap(draws: Sequence[_Entry], best_draws: Sequence[_Entry]) -> Gap | None:
    own = [entry.losses for entry in draws if entry.losses]
    best = [entry.losses for entry in best_draws if entry.losses]
    if not own:
        return None
    if all(losses.pairs_with(own[0]) for losses in own):
        return PairedLosses.pooled(own).gap_to(PairedLosses.pooled(best))
    # Each seed also drew its own test rows, so its folds have other members.
    return pooled_gap([losses.gap_to(other) for losses, other in zip(own, best, strict=True)])


def _entries_by_group(scored: Scored) -> list[list[_Entry]]:
    def entry(variant: Variant, scores: VariantScores, line: Any, group: int) -> _Entry:
        saved = scores.losses.get(line["model"])
        losses = PairedLosses.from_json(saved) if saved else None
        metric = scores.headline[0]
        return _Entry(variant=variant, group=group, line=line, metric=metric, losses=losses)

    return [
        [entry(variant, scores, line, number) for variant, scores in group for line in scores.lines]
        for number, group in enumerate(_groups(scored), 1)
    ]


def _with_values(lines: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> pd.DataFrame:
    # As objects, swept values stay what they were: 500 beside null does not become 500.0.
    swept = {key: pd.Series([line[key] for line in lines], dtype=object) for key in keys}
    return pd.DataFrame(lines).assign(**swept)


def reasons_apart(scored: Scored) -> list[str]:
    """Why each later group ranks apart from the first, and where test figures do not compare."""
    groups = _groups(scored)
    reasons = []
    first = groups[0][0][1].scored_on
    for number, group in enumerate(groups, 1):
        own = group[0][1].scored_on
        # Seeds are meant to differ, and the pooled result joins them.
        is_reseeded = any(_but_for_seed(group) == _but_for_seed(g) for g in groups[: number - 1])
        if not is_reseeded and (causes := differences(own, first)):
            reasons.append(
                f"Group {number}{_mark(group, groups[0])} ranks apart from group 1: it was scored "
                f"on {causes}, so their figures do not compare."
            )
        if len({scores.test_rows for _, scores in group}) > 1:
            reasons.append(
                f"In group {number} the test rows differ, so test figures do not compare."
            )
    return reasons


def _but_for_seed(group: Scored) -> set[str]:
    return {repr({**variant.values, SEED: None}) for variant, _ in group}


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


def _rounded(figures: Any) -> list[float]:
    """Round the figures, so that of models that agree to rounding the earlier leads."""
    return [math.inf if math.isnan(figure) else float(f"{figure:.12g}") for figure in figures]
