"""Writing a sweep to MLflow: a parent run, a child for each model, and its child for each trial."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.errors import redact
from mlpricing.evaluation.comparable import Ranking
from mlpricing.models.trial import Trial
from mlpricing.scoring.storage import MANIFEST
from mlpricing.tracking import artifacts, lineage, view
from mlpricing.tracking.entries import KIND, PARENT, create_run, curve, figures, log, now
from mlpricing.tracking.fetching import file_if_logged
from mlpricing.tracking.framed_report import REPORT
from mlpricing.tracking.lookup import SETTINGS, save_view, search
from mlpricing.tracking.records import ModelRecord
from mlpricing.tracking.store import TrackingError, experiment_id, open_client, reaching

# Stays the same when a run is resumed, and so finds the MLflow run again.
ATTEMPT = "mlpricing.attempt"
_OWN_FIGURES = {"rank", "fit_seconds"}
# Pruning is how a search should end a poor trial, and the UI would show KILLED as an error.
_STATUS = {"complete": "FINISHED", "pruned": "FINISHED", "failed": "FAILED"}


@dataclass(frozen=True)
class RunSettings:
    """What a parent run starts from. `earlier` is the id of an attempt that was interrupted."""

    settings: Mapping[str, Any]
    attempt: str
    tags: Mapping[str, str] = field(default_factory=dict)
    earlier: str | None = None
    source: Path | None = None
    is_grid: bool = False
    # For a variant: its grid's run, its name, and its values of the swept keys.
    grid_id: str | None = None
    variant: str | None = None
    swept: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class _Child:
    """A model's run, and how far its trials have been logged. Trials go by benefit and number."""

    run_id: str
    opened: dict[tuple[str, int], str] = field(default_factory=dict)
    logged: set[tuple[str, int]] = field(default_factory=set)
    best: dict[str, float] = field(default_factory=dict)


class SweepRun:
    """The parent run of a sweep or a grid. An unfinished one is taken up again under its id."""

    def __init__(self, uri: str, opening: RunSettings) -> None:
        self.uri = uri
        self.client = open_client(uri)
        self._opening = opening
        settings = opening.settings
        variant = opening.variant
        self._task = settings["task"]
        self._ranking = Ranking.of(opening.tags, settings)
        self._tags = {"task": self._task} | ({"variant": variant} if variant else {})
        self._tags |= lineage.source_tags(opening.source)
        self._tags |= {name: redact(text) for name, text in (settings.get("tags") or {}).items()}
        self._started = time.time()
        self._title = variant or f"{settings['name']} {time.strftime('%Y-%m-%d %H:%M:%S')}"
        self._children: dict[str, _Child] = {}
        self._models: Sequence[ModelRecord] = ()
        self._data_tags: Mapping[str, str] = {}
        self._live = True
        with reaching(uri):
            self.experiment_id = experiment_id(self.client, uri, settings["name"])
            self.run_id = self._reopened() or self._open()

    def log_trials(self, label: str, trials: Sequence[Trial]) -> None:
        """Trials as they finish. After a failure, the rest wait for the end of the sweep."""
        try:
            if self._live:
                with reaching(self.uri):
                    self._log_trials(label, trials)
        except TrackingError:
            self._live = False

    def open_models(self, models: Sequence[ModelRecord], tags: Mapping[str, str]) -> list[str]:
        """A run for each of the ranked models. Their ids."""
        self._models = models
        self._data_tags = {**self._opening.tags, **tags}
        with reaching(self.uri):
            # The UI lists the newest first.
            return [self._child(model.label).run_id for model in reversed(models)][::-1]

    def finish(
        self, folder: Path, totals: Mapping[str, float], best_id: str | None, warned: Sequence[str]
    ) -> None:
        """Log the files and end the runs. A grid has no models of its own, and names its best."""
        client = self.client
        settings = self._opening.settings
        datasets = lineage.dataset_names(settings, self._data_tags)
        with reaching(self.uri):
            self._tags["run"] = (self._opening.grid_id or self.run_id)[: view.SHORT_ID]
            if warned:
                self._tags["warnings"] = str(len(warned))
                text = json.dumps(list(warned), indent=1, ensure_ascii=False)
                client.log_text(self.run_id, text, artifacts.WARNINGS)
            usual = self._first_factors()
            for rank, model in reversed(list(enumerate(self._models, 1))):
                shown = view.row_tags(settings, folder / "models" / model.label, usual)
                self._finish_model(model, rank, folder, datasets, shown)
            for label in self._children.keys() - {model.label for model in self._models}:
                client.set_terminated(self._children[label].run_id, "FAILED")
            artifacts.log_run_files(client, self.run_id, folder, self._variants_reports())
            if "all" in datasets:
                rows = lineage.dataset_input(settings, "all", datasets["all"], totals)
                client.log_inputs(self.run_id, [rows])
            log(client, self.run_id, figures(totals), tags={**self._tags, **self._data_tags})
            if self._models:
                best_id = self._children[self._models[0].label].run_id
            if best_id:
                self._name_the_winner(client.get_run(best_id), folder / "leaderboard.csv", warned)
            client.set_terminated(self.run_id)

    def link(self, other_id: str, other_task: str) -> None:
        """Tag each of two runs with the other's id, as in `shock_run_id`."""
        pairs = (self.run_id, other_id, other_task), (other_id, self.run_id, self._task)
        with reaching(self.uri):
            for one, two, task in pairs:
                known = self.client.get_run(one).data.tags.get(f"{task}_run_id", "").split()
                self.client.set_tag(one, f"{task}_run_id", " ".join(dict.fromkeys([*known, two])))

    def _open(self) -> str:
        opening = self._opening
        tags = {KIND: "grid" if opening.is_grid else "sweep", ATTEMPT: opening.attempt}
        tags |= opening.tags
        tags |= {PARENT: opening.grid_id} if opening.grid_id else {}
        run_id = self._create(self._title, tags)
        log(self.client, run_id, params=_without(opening.settings, "tags"))
        return run_id

    def _reopened(self) -> str | None:
        """The run of an interrupted attempt, running again and without what it had logged."""
        opening, client = self._opening, self.client
        found = search(client, self.experiment_id, f"tags.`{ATTEMPT}` = '{opening.attempt}'")
        if opening.earlier:
            found += search(client, self.experiment_id, f"attributes.run_id = '{opening.earlier}'")
        run_id = next((run.info.run_id for run in found if run.info.status != "FINISHED"), None)
        if run_id is None:
            # A grid that is taken up again finds some variants finished, and logs them anew.
            for run in found if opening.grid_id else ():
                if run.data.tags.get(PARENT) == opening.grid_id:
                    self._delete([run, *descendants(client, self.experiment_id, run.info.run_id)])
            return None
        if not opening.is_grid:
            self._delete(descendants(client, self.experiment_id, run_id))
        client.update_run(run_id, "RUNNING")
        return str(run_id)

    def _delete(self, runs: Sequence[Any]) -> None:
        for run in runs:
            if model_id := run.data.tags.get("model_id"):
                self.client.delete_logged_model(model_id)
            self.client.delete_run(run.info.run_id)

    def _child(self, label: str) -> _Child:
        if label not in self._children:
            tags = {KIND: "model", PARENT: self.run_id, "model": label}
            self._children[label] = _Child(self._create(label, tags))
        return self._children[label]

    def _log_trials(self, label: str, trials: Sequence[Trial]) -> None:
        child, points = self._child(label), []
        for trial in trials:
            if (key := (trial.benefit, trial.number)) in child.logged:
                continue
            benefit = "" if trial.benefit == "total" else trial.benefit
            if key not in child.opened:
                tags = {KIND: "trial", PARENT: child.run_id, "state": trial.state}
                tags |= {"reason": trial.reason[:1000]} if trial.reason else {}
                name = " ".join(filter(None, [label, benefit, f"trial {trial.number}"]))
                if trial.state == "pruned":
                    name += " (pruned)"
                child.opened[key] = self._create(name, tags, now() - int(1000 * trial.seconds))
            metrics = figures(trial.metrics) + curve("fold_value", trial.fold_values)
            log(self.client, child.opened[key], metrics, trial.params)
            self.client.set_terminated(child.opened[key], _STATUS[trial.state])
            child.logged.add(key)
            name = f"best_so_far {benefit}".strip()
            if trial.state == "complete" and trial.value is not None:
                child.best[name] = min(trial.value, child.best.get(name, trial.value))
            if name in child.best:
                # A trial's value is a loss.
                best = -child.best[name] if self._ranking.higher_is_better else child.best[name]
                points += figures({name: best}, trial.number + 1)
        log(self.client, child.run_id, points)

    def _variants_reports(self) -> dict[str, str]:
        """Fetch the reports of a grid's variants, by their address in its folder."""
        if not self._opening.is_grid:
            return {}
        query = f"tags.`{PARENT}` = '{self.run_id}' AND attributes.status = 'FINISHED'"
        reports = {}
        for run in reversed(search(self.client, self.experiment_id, query)):
            if found := file_if_logged(self.client, self.uri, run.info.run_id, REPORT):
                reports[f"variants/{run.data.tags.get('variant')}/{REPORT}"] = found.decode()
        return reports

    def _first_factors(self) -> list[str]:
        """List the factors of the experiment's first run, from which later ones depart."""
        oldest = ["attributes.start_time ASC"]
        query = "metrics.rank > 0 AND tags.factors LIKE '%'"
        found = self.client.search_runs([self.experiment_id], query, max_results=1, order_by=oldest)
        return view.factors_in(found[0].data.tags["factors"]) if found else []

    def _finish_model(
        self,
        model: ModelRecord,
        rank: int,
        folder: Path,
        datasets: Mapping[str, Mapping[str, str]],
        shown: Mapping[str, str],
    ) -> None:
        client = self.client
        opening = self._opening
        run_id = self._child(model.label).run_id
        saved = folder / "models" / model.label
        self._log_trials(model.label, model.trials)
        tags = {"model": model.label, "rank": str(rank), "estimator": model.estimator}
        tags |= {**self._tags, **self._data_tags, **shown}
        params = {**model.params, **({"sweep": opening.swept} if opening.swept else {})}
        tables = artifacts.tables_of(folder, model.label)
        artifacts.log_tables(client, run_id, saved, tables)
        owner = {}
        if (saved / MANIFEST).exists():
            with artifacts.copy_for_mlflow(saved, run_id) as copy:
                model_id = artifacts.log_model(
                    client, self.experiment_id, run_id, copy, params, tags
                )
                client.log_artifacts(run_id, str(copy), "model")
            artifacts.name_model(client, run_id, model_id)
            owner = {"model_id": model_id}
        used = {context: names for context, names in datasets.items() if context != "all"}
        if inputs := used or datasets:
            rows = [lineage.dataset_input(opening.settings, *each) for each in inputs.items()]
            client.log_inputs(run_id, rows)
        points = figures({"rank": rank, "fit_seconds": model.fit_seconds})
        for name, value in model.metrics.items():
            context = "test" if name.startswith("test_") else "training"
            points += figures(
                {name: value}, 0, **owner, **inputs.get(context, inputs.get("all", {}))
            )
        points += [point for each in model.curves.items() for point in curve(*each)]
        # With the experiment's keys, MLflow's Compare page shows how models of two runs differ.
        params[SETTINGS] = {"label": model.label, **_without(opening.settings, "tags", "models")}
        log(client, run_id, points + _segment_extremes(tables), params, tags)
        score = model.metrics.get(self._ranking.scores[0])
        name = view.row_name(model.label, score, self._started, opening.variant)
        client.update_run(run_id, name=name[:250])
        client.set_terminated(run_id)

    def _name_the_winner(self, best: Any, leaderboard: Path, warned: Sequence[str]) -> None:
        """Give the run its best model's figures, by which it compares with other runs."""
        label = best.data.tags["model"]
        scores = best.data.metrics
        ranking = Ranking.of(best.data.tags, self._opening.settings)
        save_view(self.client, self.experiment_id, ranking, scores)
        ranked = leaderboard.read_text("utf-8").partition("\n")[0].split(",")
        own = {name: scores[name] for name in ranked if name in scores.keys() - _OWN_FIGURES}
        tags = {"best_model": label, "best_run_id": best.info.run_id}
        notes = list(warned)
        if changed := self._tags.get(lineage.UNCOMMITTED):
            notes.insert(0, f"Not as committed to git: {changed}.")
        tags[view.DESCRIPTION] = view.description(leaderboard, ranking, notes)
        log(self.client, self.run_id, figures(own), tags=tags)
        self.client.update_run(self.run_id, name=f"{label} wins: {self._title}"[:250])

    def _create(self, name: str, tags: Mapping[str, str], start: int | None = None) -> str:
        return create_run(self.client, self.experiment_id, name[:250], self._tags | {**tags}, start)


def _without(settings: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in keys}


def _segment_extremes(tables: Mapping[str, pd.DataFrame]) -> list[Any]:
    """Make metrics of the lowest and the highest actual over expected among the segments."""
    if "segments" not in tables:
        return []
    ratios = tables["segments"]["ratio"]
    return figures({"lowest_segment_ratio": ratios.min(), "highest_segment_ratio": ratios.max()})


def descendants(client: Any, experiment_id: str, run_id: str) -> list[Any]:
    runs = search(client, experiment_id, f"tags.`{PARENT}` = '{run_id}'")
    inner = [run.info.run_id for run in runs if run.data.tags.get(KIND) != "trial"]
    return runs + [run for each in inner for run in descendants(client, experiment_id, each)]


def abandon(uri: str, experiment_id: str, run_id: str, status: str) -> None:
    """Mark what is still running as KILLED or FAILED."""
    client = open_client(uri)
    with reaching(uri):
        for run in [client.get_run(run_id), *descendants(client, experiment_id, run_id)]:
            if run.info.status == "RUNNING":
                client.set_terminated(run.info.run_id, status)
