"""Finding an experiment's runs in MLflow."""

from dataclasses import dataclass
from typing import Any

from mlpricing.errors import InputError, nearest, redact
from mlpricing.tracking.entries import KIND, PARENT
from mlpricing.tracking.store import reaching


@dataclass(frozen=True)
class ModelRun:
    """One model of a finished sweep. `started` is the sweep's, in milliseconds since 1970."""

    run_id: str
    sweep_id: str
    started: int
    label: str
    rank: int
    tags: dict[str, str]
    metrics: dict[str, float]
    artifact_uri: str


def model_runs(client: Any, uri: str, name: str) -> list[ModelRun]:
    """The models of the finished sweeps: the latest sweep first, and each one's best first."""
    with reaching(uri):
        experiment = client.get_experiment_by_name(name)
        if experiment is None or experiment.lifecycle_stage != "active":
            names = [each.name for each in client.search_experiments() if each.name != "Default"]
            hint = nearest(name, names) or f" It has: {', '.join(sorted(names)[:20]) or 'none'}."
            raise InputError(redact(f"MLflow at {uri} has no experiment {name!r}.{hint}"))
        sweeps = {run.info.run_id: run for run in _finished(client, experiment, "sweep")}
        found = [
            ModelRun(
                run.info.run_id,
                run.data.tags[PARENT],
                sweeps[run.data.tags[PARENT]].info.start_time,
                run.data.tags["model"],
                int(run.data.tags["rank"]),
                run.data.tags,
                run.data.metrics,
                run.info.artifact_uri,
            )
            for run in _finished(client, experiment, "model")
            if run.data.tags[PARENT] in sweeps
        ]
    if not found:
        raise InputError(f"the experiment {name!r} has no finished run. Start one with `run`.")
    return sorted(found, key=lambda run: (-run.started, run.sweep_id, run.rank))


def choose(runs: list[ModelRun], label: str | None, run_id: str | None) -> ModelRun:
    """The model `label`, or the best one, of the latest sweep or of the run `run_id`.

    The id is a sweep's or a model's, whole or its first characters.
    """
    among = [run for run in runs if run.sweep_id == runs[0].sweep_id]
    if run_id is not None:
        ids = {each for run in runs for each in (run.run_id, run.sweep_id)}
        matches = [each for each in ids if each.startswith(run_id)]
        if len(matches) != 1:
            fault = (
                "several runs begin so" if matches else "this experiment has no such finished run"
            )
            raise InputError(f"--run-id {run_id}: {fault}. `mlpricing compare` lists them.")
        among = [run for run in runs if matches[0] in (run.run_id, run.sweep_id)]
    named = [run for run in among if label is None or run.label.casefold() == label.casefold()]
    if not named:
        labels = [run.label for run in among]
        hint = nearest(label, labels) or f" It has {', '.join(labels)}."
        raise InputError(f"--model {label}: the run has no such model.{hint}")
    return named[0]


def _finished(client: Any, experiment: Any, kind: str) -> list[Any]:
    query = f"tags.`{KIND}` = '{kind}' AND attributes.status = 'FINISHED'"
    return search(client, experiment.experiment_id, query)


def search(client: Any, experiment_id: str, query: str) -> list[Any]:
    runs, token = [], None
    while True:
        page = client.search_runs([experiment_id], query, page_token=token)
        runs += page
        if not (token := page.token):
            return runs
