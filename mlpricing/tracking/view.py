"""A saved view in MLflow's UI: an experiment's models with their scores, and no trials."""

import json

_SCORES = {
    "pricing": ("cv_premium_deviance", "test_premium_deviance", "test_gini", "test_balance"),
    "series": ("mape", "rmse", "coverage"),
}
VIEW = "models"


def scores_of(task: str) -> tuple[str, ...]:
    """The metrics that compare a task's models at a glance. The first one ranks them."""
    return _SCORES.get(task, _SCORES["series"])


def view_tags(task: str) -> dict[str, str]:
    """The experiment's tags that hold the view."""
    metrics = [f"metrics.`{name}`" for name in scores_of(task)]
    state = {
        "searchFilter": "tags.`mlpricing.kind` = 'model'",
        "orderByKey": metrics[0],
        "orderByAsc": True,
        "selectedColumns": [*metrics, "tags.`folds_fingerprint`"],
    }
    view = {"name": "Models, best first", "createdAt": 0, "state": json.dumps(state)}
    return {f"mlflow.sharedViewState.{VIEW}": json.dumps(view)}
