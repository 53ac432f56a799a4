"""What ranks a run's models, and when the models of two runs may share a ranking."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mlpricing.config.metric import metric_of

_SCORES = "mlpricing.scores"
_BETTER = "mlpricing.better"
_COMPARED_ON = "mlpricing.compared_on"
_GATE = "mlpricing.gate"
RANKING_TAGS = (_SCORES, _BETTER, _COMPARED_ON, _GATE)
MATRIX = "matrix_fingerprint"

_DIFFERENCES = {
    "folds_fingerprint": "other rows, folds or costs",
    "data_fingerprint": "other series",
    "metric": "another metric",
    MATRIX: "other cells of the pricing matrix, over which MAPE is taken",
}


@dataclass(frozen=True)
class Ranking:
    """How a task judges its models. It is logged as tags, so a reader need not know the task."""

    # The figures that compare the models at a glance. The first one ranks them.
    scores: tuple[str, ...]
    higher_is_better: bool
    # The tags that name what the task scores its models on.
    compared_on: tuple[str, ...]
    # What a promotion is checked on: `rows`, `backtest`, or `none` if nothing is served.
    gate: str

    def as_tags(self) -> dict[str, str]:
        return {
            _SCORES: ",".join(self.scores),
            _BETTER: "higher" if self.higher_is_better else "lower",
            _COMPARED_ON: ",".join(self.compared_on),
            _GATE: self.gate,
        }

    @classmethod
    def of(cls, tags: Mapping[str, str], settings: Mapping[str, Any] | None = None) -> Self:
        """Read a run's ranking from its tags. Its `settings` stand in for those that it lacks."""
        if settings and not all(name in tags for name in RANKING_TAGS):
            tags = {**_untagged(settings).as_tags(), **tags}
        scores = tuple(tags[_SCORES].split(","))
        compared_on = tuple(tags[_COMPARED_ON].split(","))
        return cls(scores, tags[_BETTER] == "higher", compared_on, tags[_GATE])

    def must_agree(self) -> tuple[str, ...]:
        """Name the tags in which two runs must agree for the first score to compare."""
        if self.scores[0] == "cv_mape":
            return (*self.compared_on, MATRIX)
        return self.compared_on


def scored_on(tags: Mapping[str, str]) -> dict[str, str]:
    """Collect what a run was scored on. Runs rank together only where all of it agrees."""
    ranking = Ranking.of(tags)
    return {name: tags[name] for name in ranking.must_agree()} | {"metric": ranking.scores[0]}


def differences(one: Mapping[str, str], other: Mapping[str, str]) -> str:
    """Say how two results of `scored_on` differ, to follow the words "it was scored on"."""
    shared = [key for key in _DIFFERENCES if key in one and key in other]
    return " and ".join(_DIFFERENCES[key] for key in shared if one[key] != other[key])


def _untagged(settings: Mapping[str, Any]) -> Ranking:
    """Give the ranking of a run that was logged before there were such tags."""
    if settings["task"] != "pricing":
        gate = "backtest" if settings["task"] == "forecast" else "none"
        compared_on = ("data_fingerprint", "folds_fingerprint")
        return Ranking(("mape", "rmse", "coverage"), False, compared_on, gate)
    metric = metric_of(settings.get("metric"))
    usual = ["cv_premium_deviance", "test_premium_deviance", "test_gini", "test_balance"]
    scores = tuple(dict.fromkeys([f"cv_{metric.name}", f"test_{metric.name}", *usual]))
    return Ranking(scores, metric.better == "higher", ("folds_fingerprint",), "rows")
