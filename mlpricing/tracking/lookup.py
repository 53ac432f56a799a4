"""Finding an experiment's runs in MLflow.

Anyone can remove a tag in MLflow's UI. So runs are known by their metrics and parameters, which
stay, and a model's run falls back on the tags of its sweep.
"""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from mlpricing.errors import InputError, nearest, redact
from mlpricing.evaluation.comparable import MATRIX, RANKING_TAGS, Ranking
from mlpricing.progress import warn
from mlpricing.tracking.entries import PARENT
from mlpricing.tracking.store import reaching, undeleted
from mlpricing.tracking.view import SHORT_ID, TAGS_SHOWN, VIEW_TAG, view_of

# The parameters of a model's run hold its experiment's keys under this name.
SETTINGS = "experiment"
_FINISHED = "attributes.status = 'FINISHED'"
_MODEL_URI = re.compile(r"(?:models:/)?(m-[0-9a-f]{32})/?|runs:/(\w+)(?:/model)?/?")


@dataclass(frozen=True)
class ModelRun:
    """One model of a finished sweep. `started` is the sweep's, in milliseconds since 1970."""

    run_id: str
    experiment_id: str
    sweep_id: str
    started: int
    label: str
    rank: int
    tags: dict[str, str]
    params: dict[str, str]
    metrics: dict[str, float]
    # The sweep's settings, by dotted key.
    settings: dict[str, str]
    # Of its logged model. The first release made none.
    model_id: str | None
    grid_id: str | None
    # What MLflow's list calls it, which anyone can change.
    title: str = ""
    # Which of its own run, its sweep's and its grid's was deleted, if any was.
    deleted: str = ""
    # Whether only a run above it was deleted, so that MLflow still lists it.
    is_orphan: bool = False

    @property
    def task(self) -> str:
        return self.settings["task"]

    @property
    def ranking(self) -> Ranking:
        return Ranking.of(self.tags, self.settings)

    @property
    def variant(self) -> str:
        return self.tags.get("variant", "")

    @property
    def command_id(self) -> str:
        """The same for all the models that one call of `run` fitted."""
        return self.grid_id or self.sweep_id

    def fingerprint(self, tag: str) -> str:
        """Read a tag that names data. One that is lost agrees with no other sweep's."""
        if tag == MATRIX and tag not in self.tags:
            # Earlier releases logged only the settings that decide the cells.
            keys = ("matrix.", "data.factors.", "data.rare_level")
            return repr(sorted(each for each in self.settings.items() if each[0].startswith(keys)))
        return self.tags.get(tag, self.sweep_id)

    def scored_on(self, ranking: Ranking) -> tuple[str, ...]:
        """Collect what must agree for two models to compare by `ranking`."""
        return tuple(map(self.fingerprint, ranking.must_agree()))


def find_experiment(client: Any, uri: str, name: str) -> Any:
    with reaching(uri):
        if experiment := client.get_experiment_by_name(name):
            return undeleted(experiment)
        others = {each.experiment_id: each.name for each in client.search_experiments()}
        quote = '"' if "'" in name else "'"
        query = f"params.name = {quote}{name}{quote}"
        made = quote not in name and others and client.search_runs([*others], query, max_results=1)
    names = [other for other in others.values() if other != "Default"]
    hint = nearest(name, names) or f" It has: {', '.join(sorted(names)[:20]) or 'none'}."
    if made:
        hint = f" It was renamed to {others[made[0].info.experiment_id]!r}."
    raise InputError(redact(f"MLflow at {uri} has no experiment {name!r}.{hint}"))


def model_runs(client: Any, uri: str, name: str) -> list[ModelRun]:
    """List the models of finished sweeps and grids: the latest sweep first, and its best first.

    Those that were deleted in MLflow are among them, and marked.
    """
    place = find_experiment(client, uri, name).experiment_id
    with reaching(uri):
        parents = search(client, place, "params.task LIKE '%'", with_deleted=True)
        models = search(client, place, f"metrics.rank > 0 AND {_FINISHED}", with_deleted=True)
    known = {run.info.run_id: run for run in parents}
    found = []
    orphans = 0
    for run in models:
        above = [known.get(run.data.tags.get(PARENT))]
        if above[0] and PARENT in above[0].data.tags:
            above.append(known.get(above[0].data.tags[PARENT]))
        if not all(above):
            orphans += _is_active(run)
        elif all(each and each.info.status == "FINISHED" for each in above):
            found.append(_model_run(run, *above))
    if orphans:
        warn(
            f"the parent run of {orphans} of the models was deleted for good, so they are "
            "left out. Delete them too, or run their experiment again."
        )
    # A run that is taken up again deletes what it had logged, and logs it anew.
    places = {(run.command_id, run.variant, run.label) for run in found if not run.deleted}
    found = [
        run
        for run in found
        if not run.deleted or (run.command_id, run.variant, run.label) not in places
    ]
    if not places:
        advice = "Start one with `run`."
        if found:
            advice = "Its runs were deleted. Restore one in MLflow, or start one with `run`."
        raise InputError(f"the experiment {name!r} has no finished run. {advice}")
    return sorted(found, key=lambda run: (-run.started, run.sweep_id, run.rank))


def _is_active(run: Any) -> bool:
    return bool(run.info.lifecycle_stage == "active")


def _model_run(run: Any, sweep: Any, grid: Any = None) -> ModelRun:
    shared = {
        key: value
        for key, value in sweep.data.tags.items()
        if key.endswith("_fingerprint") or key in ("task", "variant") or key in RANKING_TAGS
    }
    label = run.data.params.get(f"{SETTINGS}.label", run.info.run_name)
    tags = shared | {"model": label} | run.data.tags
    outputs = [output.model_id for output in (run.outputs.model_outputs if run.outputs else ())]
    deleted = [each.info.run_id for each in (grid, sweep, run) if each and not _is_active(each)]
    return ModelRun(
        run_id=run.info.run_id,
        experiment_id=run.info.experiment_id,
        sweep_id=sweep.info.run_id,
        started=sweep.info.start_time,
        label=tags["model"],
        rank=int(run.data.metrics["rank"]),
        tags=tags,
        params=run.data.params,
        metrics=run.data.metrics,
        settings=sweep.data.params,
        model_id=tags.get("model_id") or next(iter(outputs), None),
        grid_id=sweep.data.tags.get(PARENT),
        title=run.info.run_name,
        deleted=deleted[0] if deleted else "",
        is_orphan=bool(deleted) and _is_active(run),
    )


def save_view(client: Any, experiment_id: str, ranking: Ranking, logged: Collection[str]) -> None:
    """Save the view that the link opens, with the columns that the experiment's models fill."""

    def count(query: str, most: int) -> int:
        return len(client.search_runs([experiment_id], query, max_results=most))

    tags = [tag for tag in TAGS_SHOWN if count(f"metrics.rank > 0 AND tags.`{tag}` LIKE '%'", 1)]
    # Only a copula has this score, and it need not be the best model.
    if count("metrics.rank > 0 AND metrics.xvcic != 0", 1):
        logged = {*logged, "xvcic"}
    several = count(f"metrics.rank = 1 AND {_FINISHED}", 2) > 1
    client.set_experiment_tag(experiment_id, VIEW_TAG, view_of(ranking, logged, tags, several))


def deletion(run: ModelRun) -> str:
    """Say which run was deleted, for a model that is marked so."""
    what = f"the run {run.command_id[:SHORT_ID]}"
    if run.deleted == run.run_id:
        what = f"{run.label} of {what}"
    elif run.deleted != run.command_id:
        what = f"the variant {run.variant} of {what}"
    return f"{what} was deleted in MLflow"


def choose(
    runs: list[ModelRun], label: str | None, run_id: str | None, variant: str | None = None
) -> ModelRun:
    """Choose the model `label`, or the best one, of the latest run or of the run `run_id`.

    The id is a grid's, a sweep's or a model's, whole or its first characters. Either argument may
    instead be a model's URI. Where a deleted run would have been chosen, it says so.
    """
    if label and _MODEL_URI.fullmatch(label):
        run_id = label
        label = None
    if run_id is None:
        latest = next(run for run in runs if not run.deleted)
        among = [run for run in runs if run.command_id == latest.command_id]
        if runs[0].command_id != latest.command_id:
            warn(f"{deletion(runs[0])}, so the latest run is {latest.command_id[:SHORT_ID]}.")
    else:
        among = _of_run(runs, run_id)
    if variant is not None:
        among = _named(among, "variant", variant, [run.variant for run in among])
    if label is not None:
        renamed = [run for run in among if label == run.title and label != run.label]
        if not renamed or any(run.label == label for run in among):
            renamed = _named(among, "model", label, [run.label for run in among])
        among = renamed
    if not (kept := [run for run in among if not run.deleted]):
        raise InputError(
            f"{deletion(among[0])}. Restore it with `mlflow runs restore --run-id "
            f"{among[0].deleted}`, or choose another."
        )
    best = _best(kept)
    for run in among:
        if run.deleted and _compare([run, best]) and _best([best, run]) is run:
            warn(f"{deletion(run)}. It ranked above {best.label}, which is taken in its place.")
            break
    return best


def _compare(runs: list[ModelRun]) -> bool:
    ranking = runs[0].ranking
    return len({(run.scored_on(ranking), run.ranking.scores[0]) for run in runs}) == 1


def _best(among: list[ModelRun]) -> ModelRun:
    if len({run.sweep_id for run in among}) == 1:
        return min(among, key=lambda run: run.rank)
    if not _compare(among):
        variants = ", ".join(sorted({run.variant for run in among}))
        raise InputError(
            "the variants of this grid were scored on different rows, folds, cells or metrics, so "
            f"none is the best. Name one with --variant: {variants}."
        )
    ranking = among[0].ranking
    score = ranking.scores[0]
    sign = -1 if ranking.higher_is_better else 1
    return min(among, key=lambda run: (sign * run.metrics.get(score, sign * math.inf), run.started))


def _of_run(runs: list[ModelRun], given: str) -> list[ModelRun]:
    start = found[1] or found[2] if (found := _MODEL_URI.fullmatch(given)) else given
    ids = [(run.run_id, run.sweep_id, run.grid_id, run.model_id) for run in runs]
    matches = {each for own in ids for each in own if each and each.startswith(start)}
    if len(matches) != 1:
        fault = "several runs begin so" if matches else "this experiment has no such finished run"
        raise InputError(f"{given}: {fault}. `mlpricing compare` lists them.")
    return [run for run, own in zip(runs, ids, strict=True) if matches & set(own)]


def _named(runs: list[ModelRun], what: str, wanted: str, names: list[str]) -> list[ModelRun]:
    pairs = list(zip(runs, names, strict=True))
    named = [run for run, name in pairs if name == wanted]
    named = named or [run for run, name in pairs if name.casefold() == wanted.casefold()]
    if not named:
        known = ", ".join(dict.fromkeys(filter(None, names))) or "none"
        hint = nearest(wanted, names) or f" It has {known}."
        raise InputError(f"--{what} {wanted}: the run has no such {what}.{hint}")
    return named


def search(client: Any, experiment_id: str, query: str, with_deleted: bool = False) -> list[Any]:
    from mlflow.entities import ViewType

    stages = ViewType.ALL if with_deleted else ViewType.ACTIVE_ONLY
    runs = []
    token = None
    while True:
        page = client.search_runs([experiment_id], query, stages, page_token=token)
        runs += page
        if not (token := page.token):
            return runs
