"""What MLflow's UI shows: the saved view of the models, its link, and a run's description."""

import csv
import json
import re
from collections.abc import Mapping
from pathlib import Path

from mlpricing.config.metric import DEFAULT_METRIC, HIGHER_IS_BETTER
from mlpricing.scoring.values.spreadsheet_text import unguarded

HOST, PORT = "127.0.0.1", 5000
VIEW_TAG = "mlflow.sharedViewState.models"

_SCORES = {
    "pricing": ("cv_premium_deviance", "test_premium_deviance", "test_gini", "test_balance"),
    "series": ("mape", "rmse", "coverage"),
}
# The widths of the two columns that MLflow always puts first.
_PINNED = {"attributes.`Run Name`": 125, "runDateAndNestInfo": 45}
# MLflow keeps at most 5,000 characters of a description.
_DESCRIPTION_LENGTH = 4800


def scores_of(task: str, metric: str = DEFAULT_METRIC) -> tuple[str, ...]:
    """The figures that compare a task's models at a glance. The first one ranks them."""
    if task != "pricing":
        return _SCORES["series"]
    return tuple(dict.fromkeys([f"cv_{metric}", f"test_{metric}", *_SCORES[task]]))


def ascending(task: str, metric: str) -> bool:
    """Whether the lowest figure ranks first."""
    return task != "pricing" or metric not in HIGHER_IS_BETTER


def _shown(settings: Mapping[str, str]) -> list[str]:
    """The score that ranks, and those that the literature on pricing reports."""
    scores = scores_of(settings["task"], settings.get("metric", DEFAULT_METRIC))
    if settings["task"] != "pricing":
        return list(scores)
    rows = "test" if float(settings.get("split.fraction", 1)) else "cv"
    return list(dict.fromkeys([scores[0], f"{rows}_rmse", f"{rows}_mape", "xvcic"]))


def view_of(settings: Mapping[str, str], variants: bool) -> str:
    """The value of the experiment's `VIEW_TAG`: its models with their scores, and no trials.

    `settings` are a sweep's, by dotted key.
    """
    widths = {f"metrics.`{name}`": 20 + 8 * max(len(name), 7) for name in _shown(settings)}
    columns = [*widths, *["tags.`variant`"] * variants, "tags.`folds_fingerprint`"]
    state = {
        "searchFilter": "metrics.rank > 0",
        "orderByKey": columns[0],
        "orderByAsc": ascending(settings["task"], settings.get("metric", DEFAULT_METRIC)),
        "selectedColumns": columns,
        # Ahead of MLflow's own columns, which would push the scores off a small screen.
        "columnOrder": [*_PINNED, *columns],
        "columnWidths": _PINNED | widths,
    }
    return json.dumps({"name": "Models, best first", "createdAt": 0, "state": json.dumps(state)})


def comparison_url(uri: str, experiment_id: str, port: int = PORT) -> str:
    """The view, on the tracking server at `uri` or else where `mlpricing ui` serves it."""
    server = re.sub(r"//[^/]*@", "//", uri) if uri.startswith("http") else f"http://{HOST}:{port}"
    # Without the workflow, a new browser opens on MLflow's view of language-model traces.
    query = "workflowType=machine_learning&viewStateShareKey=models"
    return f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs?{query}"


def description(leaderboard: Path, settings: Mapping[str, str]) -> str:
    """The winner and the leaderboard, in Markdown."""
    with leaderboard.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    scores = [name for name in _shown(settings) if any(row.get(name) for row in rows)]
    names = [name for name in ("rank", "variant", "model") if name in rows[0]]
    text = f"**{_text(rows[0]['model'])}** ranks first"
    text += f", by {_text(scores[0])}.\n\n" if scores else ".\n\n"
    text += _line([_text(name.replace("_", " ")) for name in names + scores])
    text += _line(["---"] * len(names) + ["---:"] * len(scores))
    for row in rows:
        line = _line([*(_text(row[name]) for name in names), *(_figure(row[s]) for s in scores)])
        if len(text + line) > _DESCRIPTION_LENGTH:
            return f"{text}\nAll {len(rows)} models are in leaderboard.csv."
        text += line
    return text


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |\n"


def _text(text: str) -> str:
    """Users' text stays text in Markdown."""
    return re.sub(r"[^\w .,=+-]|\b_|_\b", lambda found: f"&#{ord(found[0])};", unguarded(text))


def _figure(text: str) -> str:
    return text and f"{float(text):,.6g}"
