"""What MLflow's UI shows: the saved view of the models, its link, and a run's description."""

import csv
import json
import re
from collections.abc import Collection
from pathlib import Path

from mlpricing.evaluation.comparable import Ranking
from mlpricing.scoring.values.spreadsheet_text import unguarded

HOST = "127.0.0.1"
PORT = 5000
VIEW_TAG = "mlflow.sharedViewState.models"

# The widths of the two columns that MLflow always puts first.
_PINNED = {"attributes.`Run Name`": 125, "runDateAndNestInfo": 45}
# MLflow keeps at most 5,000 characters of a description.
_DESCRIPTION_LENGTH = 4800


def _shown(ranking: Ranking, logged: Collection[str]) -> list[str]:
    """Choose the score that ranks, and of those `logged` what the literature on pricing reports."""
    for rows in ("test", "cv"):
        if f"{rows}_rmse" in logged:
            return list(dict.fromkeys([ranking.scores[0], f"{rows}_rmse", f"{rows}_mape", "xvcic"]))
    return list(ranking.scores)


def view_of(ranking: Ranking, logged: Collection[str], variants: bool) -> str:
    """Make the value of the experiment's `VIEW_TAG`: its models with their scores, no trials."""
    widths = {f"metrics.`{name}`": 20 + 8 * max(len(name), 7) for name in _shown(ranking, logged)}
    columns = list(widths)
    if variants:
        columns.append("tags.`variant`")
    columns.append("tags.`folds_fingerprint`")
    state = {
        "searchFilter": "metrics.rank > 0",
        "orderByKey": columns[0],
        "orderByAsc": not ranking.higher_is_better,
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


def description(leaderboard: Path, ranking: Ranking) -> str:
    """Write the winner and the leaderboard, in Markdown."""
    with leaderboard.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    logged = {name for row in rows for name in row if row[name]}
    scores = [name for name in _shown(ranking, logged) if name in logged]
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
