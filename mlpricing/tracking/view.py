"""What MLflow's UI shows: the saved view of the models, its link, and a run's description."""

import csv
import json
import math
import re
import time
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from mlpricing.evaluation.comparable import Ranking
from mlpricing.scoring.values.spreadsheet_text import unguarded
from mlpricing.tracking.artifacts import matrix_factors
from mlpricing.tracking.lineage import UNCOMMITTED

HOST = "127.0.0.1"
PORT = 5000
DESCRIPTION = "mlflow.note.content"
VIEW_TAG = "mlflow.sharedViewState.models"

# The widths of the two columns that MLflow always puts first.
_PINNED = {"attributes.`Run Name`": 245, "runDateAndNestInfo": 45}
# The tags that are shown where some model has them, with their widths in pixels.
_WHICH_MODEL = {"run": 95, "variant": 190, "factors": 190}
_CAVEATS = {"mape_over": 150, "folds_fingerprint": 140, UNCOMMITTED: 130, "warnings": 90}
TAGS_SHOWN = (*_WHICH_MODEL, *_CAVEATS)
# So many characters of a run's id tell it from the others, and every command takes them.
SHORT_ID = 8
# MLflow keeps at most 5,000 characters of a description.
_DESCRIPTION_LENGTH = 4800


def _shown(ranking: Ranking, logged: Collection[str]) -> list[str]:
    """Choose the score that ranks, and of those `logged` what the literature on pricing reports."""
    for rows in ("test", "cv"):
        if f"{rows}_rmse" in logged:
            return list(dict.fromkeys([ranking.scores[0], f"{rows}_rmse", f"{rows}_mape", "xvcic"]))
    return list(ranking.scores)


def row_name(label: str, score: float | None, started: float, variant: str | None) -> str:
    """Name a model's run. It is all that MLflow keeps of a shared view when the page reloads."""
    parts = [label, time.strftime("%d %b %H:%M", time.localtime(started))]
    if score is not None and math.isfinite(score):
        parts[0] += f" {score:,.6g}"
    if variant:
        parts.append(variant)
    return " · ".join(parts)


def row_tags(settings: Mapping[str, Any], saved: Path, usual: Collection[str]) -> dict[str, str]:
    """Describe the model in `saved`: its factors, and the cells over which its MAPE is taken.

    Factors that are not `usual` come first, so that a narrow column still shows them.
    """
    data = settings.get("data") or {}
    factors = list(data.get("factors") or ())
    if data.get("history"):
        factors.append("(history)")
    for model in settings.get("models") or ():
        if isinstance(model, Mapping) and model.get("label") == saved.name:
            factors = list(model.get("factors") or factors)
    tags = {}
    if factors:
        ordered = sorted(factors, key=lambda name: (name in usual, name))
        tags["factors"] = f"{len(factors)}: {', '.join(ordered)}"[:_DESCRIPTION_LENGTH]
    if cells := matrix_factors(saved):
        tags["mape_over"] = " × ".join(map(unguarded, cells))
    return tags


def factors_in(tag: str) -> list[str]:
    """Read the names back from the tag `factors`."""
    return tag.partition(": ")[2].split(", ")


def view_of(ranking: Ranking, logged: Collection[str], tags: Collection[str], several: bool) -> str:
    """Make the value of the experiment's `VIEW_TAG`: its models with their scores, no trials.

    `logged` are the best model's metrics, and `tags` those that some model has. With `several`
    runs or variants, those that tell them apart come first.
    """
    scores = [name for name in _shown(ranking, logged) if name in logged] or ranking.scores
    first, *others = ((f"metrics.`{name}`", 20 + 8 * max(len(name), 7)) for name in scores)
    which, caveats = (
        [(f"tags.`{name}`", width) for name, width in group.items() if name in tags]
        for group in (_WHICH_MODEL, _CAVEATS)
    )
    # MLflow's own panels can leave 700 pixels of 1,280. The name holds the first score already.
    widths = dict(
        [*which, first, *others, *caveats] if several else [*others, first, *which, *caveats]
    )
    columns = list(widths)
    state = {
        "searchFilter": "metrics.rank > 0",
        "orderByKey": first[0],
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


def description(leaderboard: Path, ranking: Ranking, notes: Sequence[str] = ()) -> str:
    """Write the winner, the first `notes` and the leaderboard, in Markdown."""
    with leaderboard.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    logged = {name for row in rows for name in row if row[name]}
    scores = [name for name in _shown(ranking, logged) if name in logged]
    names = [name for name in ("rank", "variant", "model") if name in rows[0]]
    text = f"**{_text(rows[0]['model'])}** ranks first"
    text += f", by {_text(scores[0])}.\n\n" if scores else ".\n\n"
    text += quoted(notes)
    text += _line([_text(name.replace("_", " ")) for name in names + scores])
    text += _line(["---"] * len(names) + ["---:"] * len(scores))
    for row in rows:
        line = _line([*(_text(row[name]) for name in names), *(_figure(row[s]) for s in scores)])
        if len(text + line) > _DESCRIPTION_LENGTH:
            return f"{text}\nAll {len(rows)} models are in leaderboard.csv."
        text += line
    return text


def quoted(notes: Sequence[str]) -> str:
    """Set as many `notes` in Markdown as fill half a description."""
    text = ""
    for count, note in enumerate(notes):
        if len(text + _text(note)) > _DESCRIPTION_LENGTH // 2:
            return f"{text}{len(notes) - count} more are in report.html.\n\n"
        text += f"> {_text(note)}\n\n"
    return text


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |\n"


def _text(text: str) -> str:
    """Users' text stays text in Markdown."""
    return re.sub(r"[^\w .,=+-]|\b_|_\b", lambda found: f"&#{ord(found[0])};", unguarded(text))


def _figure(text: str) -> str:
    return text and f"{float(text):,.6g}"
