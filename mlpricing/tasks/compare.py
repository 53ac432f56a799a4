"""The models of an experiment's runs, side by side."""

import string
from collections.abc import Hashable, Sequence

import pandas as pd

from mlpricing.progress import warn
from mlpricing.tracking.lookup import ModelRun, model_runs
from mlpricing.tracking.production import Registry
from mlpricing.tracking.store import open_client, resolve_uri
from mlpricing.tracking.view import scores_of


def compare(name: str, *, tracking_uri: str | None = None) -> pd.DataFrame:
    """Every model of the finished runs of the experiment `name`, best first.

    Runs with the same letter under `data`, `folds` or `test` share those. Models are ranked only
    against those that were scored on the same rows and folds, and the latest run's come first.
    """
    uri = resolve_uri(tracking_uri)
    registry = Registry(open_client(uri, create=False), uri, name)
    runs = model_runs(registry.client, uri, name)
    task = runs[0].tags["task"]
    if others := {run.sweep_id for run in runs if run.tags["task"] != task}:
        warn(f"{len(others)} earlier runs are of another task than {task}, and are left out.")
    runs = [run for run in runs if run.tags["task"] == task]
    metrics = scores_of(task)
    current = registry.current()
    serving = registry.version(current).run_id if current else None
    started = pd.to_datetime([run.started for run in runs], unit="ms")
    table = pd.DataFrame(
        {
            "model": [run.label for run in runs],
            "run_id": [run.run_id for run in runs],
            "started": started.strftime("%Y-%m-%d %H:%M"),
            **{
                metric: [run.metrics.get(metric, float("nan")) for run in runs]
                for metric in metrics
            },
            **_sharing(runs, task),
            "production": [run.run_id == serving for run in runs],
        }
    )
    _warn_of_differences(table)
    group = pd.factorize(table["folds"])[0]
    ranks = table.groupby(group)[metrics[0]].rank(method="first", na_option="bottom")
    table.insert(0, "rank", ranks.astype(int))
    order = sorted(table.index, key=lambda row: (group[row], ranks[row]))
    return table.loc[order].reset_index(drop=True)


def _sharing(runs: Sequence[ModelRun], task: str) -> dict[str, list[str]]:
    def letters(*kinds: str) -> list[str]:
        return _letters([tuple(run.tags.get(f"{k}_fingerprint") for k in kinds) for run in runs])

    if task == "pricing":
        return {"data": letters("data"), "folds": letters("folds"), "test": letters("test")}
    # A pricing run's folds include the rows that they score. A backtest's are only its origins.
    return {"data": letters("data"), "folds": letters("data", "folds")}


def _letters(values: Sequence[Hashable]) -> list[str]:
    places = {value: place for place, value in enumerate(dict.fromkeys(values))}
    rounds_and_places = (divmod(places[value], 26) for value in values)
    return [f"{string.ascii_uppercase[place]}{lap or ''}" for lap, place in rounds_and_places]


def _warn_of_differences(table: pd.DataFrame) -> None:
    if table["folds"].nunique() > 1:
        warn(
            "the runs were scored on different data or folds. Their figures compare only where "
            "the letters under `folds` agree, so each letter is ranked apart."
        )
    elif table["data"].nunique() > 1:
        warn(
            "the runs' data differ in factors, caps or test rows. They share the folds and the "
            "outcomes that those score, so their ranks hold."
        )
    if "test" in table and table["test"].nunique() > 1:
        warn("the runs' test rows differ: test figures compare only where the letters agree.")
