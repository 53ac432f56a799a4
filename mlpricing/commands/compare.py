"""The models of an experiment's runs, side by side."""

import math
import string
from collections.abc import Hashable, Sequence

import pandas as pd

from mlpricing.commands.differences import differences, losses_of, paired_gap
from mlpricing.errors import InputError
from mlpricing.evaluation.comparable import Ranking
from mlpricing.progress import warn
from mlpricing.tracking.lookup import ModelRun, choose, deletion, model_runs
from mlpricing.tracking.production import Registry

_GAPS = ["gap_to_best", "gap_lower", "gap_upper"]


def compare(
    name: str, *, diff: Sequence[str] | None = None, tracking_uri: str | None = None
) -> pd.DataFrame:
    """Rank the models of all an experiment's finished runs, or show how two runs differ.

    Models rank only against those that were scored on the same rows and folds, and the latest
    run's group comes first.

    Parameters
    ----------
    name : str
        The experiment's name.
    diff : pair of str, optional
        Two runs, by their ids or the first characters of those. The id of a sweep or of a grid
        stands for its best model.
    tracking_uri : str, optional
        The MLflow store. Default: MLFLOW_TRACKING_URI, else mlruns/mlflow.db.

    Returns
    -------
    pandas.DataFrame
        A row for each model, best first: `rank`, `model`, a grid's `variant`, `run_id`, `started`,
        the main scores, whether it is in `production`, and the `model_id` of models:/m-ID.
        Runs with the same letter under `data`, `folds` or `test` share those.
        `gap_to_best` is the loss above the group's best, between `gap_lower` and `gap_upper`.

        With `diff`, a row for each `key` in which the `first` and the `second` differ, by its
        `kind`: key, parameter, data or code. The last row holds their scores and, where their folds
        agree, the second's less the first's as `gap`, between `gap_lower` and `gap_upper`.

    Examples
    --------
    >>> import mlpricing, pandas as pd
    >>> members = pd.DataFrame({"plan": ["basic", "full"] * 150, "paid": [90.0, 200, 110] * 100})
    >>> data = {"cost": "paid", "factors": {"plan": "categorical"}}
    >>> experiment = {"name": "compared", "data": data, "models": ["flat"]}
    >>> result = mlpricing.run(experiment, data=members, workers=1)
    >>> mlpricing.compare("compared")[["rank", "model", "folds", "production"]]
       rank model folds  production
    0     1  flat     A       False
    """
    registry = Registry.open(name, tracking_uri)
    runs = model_runs(registry.client, registry.uri, name)
    if diff is not None:
        if isinstance(diff, str) or len(diff) != 2:
            raise InputError("--diff: name two runs, as in --diff RUN_A RUN_B")
        return differences(registry, *(choose(runs, None, run_id) for run_id in diff))
    current = registry.current()
    serving = registry.origin(current)[1] if current else None
    _warn_of_deletions(runs, serving, current)
    runs = [run for run in runs if not run.deleted]
    task = runs[0].task
    ranking = runs[0].ranking
    scores = ranking.scores
    if others := {run.sweep_id for run in runs if run.task != task}:
        warn(f"{len(others)} earlier runs are of another task than {task}, and are left out.")
    runs = [run for run in runs if run.task == task]
    if any(run.ranking.scores[0] != scores[0] for run in runs):
        metric = scores[0].removeprefix("cv_")
        warn(f"the runs were tuned for different metrics. All rank by the latest one's, {metric}.")
    started = pd.to_datetime([run.started for run in runs], unit="ms")
    variants = [run.variant for run in runs]
    table = pd.DataFrame(
        {
            "model": [run.label for run in runs],
            **({"variant": variants} if any(variants) else {}),
            "run_id": [run.run_id for run in runs],
            "started": started.strftime("%Y-%m-%d %H:%M"),
            **{score: [run.metrics.get(score, float("nan")) for run in runs] for score in scores},
            **dict.fromkeys(_GAPS, float("nan")),
            **_sharing(runs, ranking),
            "production": [run.run_id == serving for run in runs],
            "model_id": [run.model_id for run in runs],
        }
    )
    _warn_of_differences(table)
    group = pd.factorize(table["folds"])[0]
    ranks = table.groupby(group)[scores[0]].rank(
        method="first", ascending=not ranking.higher_is_better, na_option="bottom"
    )
    table.insert(0, "rank", ranks.astype(int))
    order = sorted(table.index, key=lambda row: (group[row], ranks[row]))
    for members in table.loc[order].groupby(group[order]).groups.values():
        table.loc[members, _GAPS] = _gaps(registry, [runs[row] for row in members], ranking)
    return table.loc[order].reset_index(drop=True)


def _gaps(registry: Registry, runs: Sequence[ModelRun], ranking: Ranking) -> list[list[float]]:
    """Measure each model's loss against the first's, member by member where both kept theirs."""
    score = ranking.scores[0]
    losses = [losses_of(registry, run) if run.ranking.scores[0] == score else None for run in runs]
    sign = -1 if ranking.higher_is_better else 1
    best = runs[0].metrics.get(score, math.nan)
    rows = []
    for run, own in zip(runs, losses, strict=True):
        if gap := paired_gap(own, losses[0]):
            rows.append([gap.gap, gap.lower, gap.upper])
        else:
            rows.append([sign * (run.metrics.get(score, math.nan) - best), math.nan, math.nan])
    return rows


def _warn_of_deletions(runs: Sequence[ModelRun], serving: str | None, version: int | None) -> None:
    """Name the deleted runs that a reader would miss. One that was deleted whole is not missed."""
    remaining = {run.command_id for run in runs if not run.deleted}
    missed = [
        run
        for run in runs
        if run.deleted and (run.is_orphan or (run.rank == 1 and run.command_id in remaining))
    ]
    for text in dict.fromkeys(map(deletion, missed)):
        warn(f"{text}, and is left out.")
    if version and serving not in [run.run_id for run in runs if not run.deleted]:
        warn(
            f"the run of version {version}, which is in production, was deleted in MLflow or is of "
            "another experiment, so no row here is marked."
        )


def _sharing(runs: Sequence[ModelRun], ranking: Ranking) -> dict[str, list[str]]:
    shared: dict[str, list[Hashable]] = {
        "data": [run.fingerprint("data_fingerprint") for run in runs],
        "folds": [run.scored_on(ranking) for run in runs],
    }
    if any("test_fingerprint" in run.tags for run in runs):
        shared["test"] = [run.fingerprint("test_fingerprint") for run in runs]
    return {kind: _letters(values) for kind, values in shared.items()}


def _letters(values: Sequence[Hashable]) -> list[str]:
    places = {value: place for place, value in enumerate(dict.fromkeys(values))}
    rounds_and_places = (divmod(places[value], 26) for value in values)
    return [f"{string.ascii_uppercase[place]}{lap or ''}" for lap, place in rounds_and_places]


def _warn_of_differences(table: pd.DataFrame) -> None:
    if table["folds"].nunique() > 1:
        warn(
            "the runs were scored on different data or folds, or their MAPE is over other cells. "
            "Their figures compare only where the letters under `folds` agree, so each letter "
            "is ranked apart."
        )
    elif table["data"].nunique() > 1:
        warn(
            "the runs' data differ in factors, caps or test rows. They share the folds and the "
            "outcomes that those score, so their ranks hold."
        )
    if "test" in table and table["test"].nunique() > 1:
        warn("the runs' test rows differ: test figures compare only where the letters agree.")
