"""Finding an experiment's runs in MLflow.

Anyone can remove a tag in MLflow's UI. So runs are known by their metrics and parameters, which
stay, and a model's run falls back on the tags of its sweep.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

from mlpricing.errors import InputError, nearest, redact
from mlpricing.evaluation.comparable import MATRIX, RANKING_TAGS, Ranking
from mlpricing.tracking.entries import PARENT
from mlpricing.tracking.store import reaching, undeleted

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
    """The models of finished sweeps and grids: the latest sweep first, and its best first."""
    place = find_experiment(client, uri, name).experiment_id
    with reaching(uri):
        parents = search(client, place, f"params.task LIKE '%' AND {_FINISHED}")
        sweeps = {run.info.run_id: run for run in parents}
        found = [
            _model_run(run, sweeps[run.data.tags[PARENT]])
            for run in search(client, place, f"metrics.rank > 0 AND {_FINISHED}")
            if run.data.tags.get(PARENT) in sweeps
        ]
    found = [run for run in found if run.command_id in sweeps]
    if not found:
        raise InputError(f"the experiment {name!r} has no finished run. Start one with `run`.")
    return sorted(found, key=lambda run: (-run.started, run.sweep_id, run.rank))


def _model_run(run: Any, sweep: Any) -> ModelRun:
    shared = {
        key: value
        for key, value in sweep.data.tags.items()
        if key.endswith("_fingerprint") or key in ("task", "variant") or key in RANKING_TAGS
    }
    tags = shared | {"model": run.info.run_name} | run.data.tags
    outputs = [output.model_id for output in (run.outputs.model_outputs if run.outputs else ())]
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
    )


def choose(
    runs: list[ModelRun], label: str | None, run_id: str | None, variant: str | None = None
) -> ModelRun:
    """The model `label`, or the best one, of the latest run or of the run `run_id`.

    The id is a grid's, a sweep's or a model's, whole or its first characters. Either argument may
    instead be a model's URI.
    """
    if label and _MODEL_URI.fullmatch(label):
        run_id = label
        label = None
    among = [run for run in runs if run.command_id == runs[0].command_id]
    if run_id is not None:
        among = _of_run(runs, run_id)
    if variant is not None:
        among = _named(among, "variant", variant, [run.variant for run in among])
    if label is not None:
        among = _named(among, "model", label, [run.label for run in among])
    if len({run.sweep_id for run in among}) == 1:
        return among[0]
    ranking = among[0].ranking
    if len({(run.scored_on(ranking), run.ranking.scores[0]) for run in among}) > 1:
        variants = ", ".join(sorted({run.variant for run in among}))
        raise InputError(
            "the variants of this grid were scored on different rows, folds, cells or metrics, so "
            f"none is the best. Name one with --variant: {variants}."
        )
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


def search(client: Any, experiment_id: str, query: str) -> list[Any]:
    runs, token = [], None
    while True:
        page = client.search_runs([experiment_id], query, page_token=token)
        runs += page
        if not (token := page.token):
            return runs
