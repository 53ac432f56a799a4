"""Writing a sweep to MLflow: a parent run, a child per model, and a child of that per trial."""

import contextlib
import getpass
import math
import re
import shutil
import tempfile
import time
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from mlpricing import __version__
from mlpricing.config.document import dotted
from mlpricing.errors import RunError, redact
from mlpricing.scoring.storage import MANIFEST
from mlpricing.tracking import flavor
from mlpricing.tracking.records import ModelRecord
from mlpricing.tracking.store import experiment_id, open_client, reaching
from mlpricing.tracking.view import VIEW_TAG, view_of

# The tag that tells a `sweep`, a `model` and a `trial` apart.
KIND = "mlpricing.kind"
PARENT = "mlflow.parentRunId"
_STATUS = {"complete": "FINISHED", "pruned": "KILLED", "failed": "FAILED"}

_client = lru_cache(maxsize=4)(open_client)


class SweepRun:
    """The parent run. With `earlier`, an unfinished run is taken up again under its id.

    It holds no connection, so it can travel to the process that writes.
    """

    def __init__(
        self, uri: str, settings: Mapping[str, Any], earlier: str | None, blank: Path | None
    ) -> None:
        open_client(uri, blank=blank)
        self.uri, self._started = uri, _now()
        self._tags = {"task": settings["task"], "mlpricing.version": __version__}
        with reaching(uri):
            self.experiment_id = experiment_id(self.client, uri, settings["name"])
            shown = view_of(settings["task"], "premium_deviance", False)
            self.client.set_experiment_tag(self.experiment_id, VIEW_TAG, shown)
            if earlier and self._reopen(earlier):
                self.run_id = earlier
            else:
                name = f"{settings['name']} {time.strftime('%Y-%m-%d %H:%M:%S')}"
                self.run_id = self._create(name, {KIND: "sweep"}, self._started)
                self._log(self.run_id, params=flattened(settings))

    @property
    def client(self) -> Any:
        return _client(self.uri)

    def log_models(self, models: Sequence[ModelRecord], tags: Mapping[str, str]) -> list[str]:
        """Open a run for each of the ranked models, with its figures and trials. Their ids."""
        run_ids, now = [], _now() + len(models)
        with reaching(self.uri):
            for rank, model in enumerate(models, 1):
                # The UI lists the newest runs first. So models go by rank, ahead of every trial.
                own = {KIND: "model", PARENT: self.run_id, "model": model.label, "rank": str(rank)}
                own |= {"estimator": model.estimator, **tags}
                run_ids.append(self._create(model.label, own, now - rank))
                metrics = model.metrics | {"rank": rank, "fit_seconds": model.fit_seconds}
                self._log(run_ids[-1], metrics, flattened(model.params), model.curves)
                self._log_trials(run_ids[-1], model)
        return run_ids

    def finish(
        self,
        folder: Path,
        models: Mapping[str, ModelRecord],
        metrics: Mapping[str, float],
        tags: Mapping[str, str],
    ) -> None:
        """Log the files and end the runs. `models` are by run id, best first."""
        best = next(iter(models.values()))
        with reaching(self.uri):
            for run_id, model in models.items():
                self._log_folder(run_id, folder / "models" / model.label)
                start = self.client.get_run(run_id).info.start_time
                self.client.set_terminated(run_id, end_time=start + int(1000 * model.fit_seconds))
            for path in sorted(folder.iterdir()):
                if path.is_file() and not path.name.startswith("."):
                    self.client.log_artifact(self.run_id, str(path))
            if (folder / "plots").is_dir():
                self.client.log_artifacts(self.run_id, str(folder / "plots"), "plots")
            # With its best model's figures, one sweep compares with another.
            figures, named = {**metrics, **best.metrics}, {**tags, "best_model": best.label}
            self._log(self.run_id, figures, tags=named)
            self.client.set_terminated(self.run_id)

    def link(self, other: "SweepRun") -> None:
        """Tag each of two runs with the other's id, as in `shock_run_id`."""
        with reaching(self.uri):
            for one, two in ((self, other), (other, self)):
                key = f"{two._tags['task']}_run_id"
                known = self.client.get_run(one.run_id).data.tags.get(key, "").split()
                self.client.set_tag(one.run_id, key, " ".join(dict.fromkeys([*known, two.run_id])))

    def abandon(self, status: str) -> None:
        """Mark what is still running as KILLED or FAILED, if the store still answers."""
        with contextlib.suppress(RunError), reaching(self.uri):
            for run in [self.client.get_run(self.run_id), *self._descendants(self.run_id)]:
                if run.info.status == "RUNNING":
                    self.client.set_terminated(run.info.run_id, status)

    def _log_folder(self, run_id: str, saved: Path) -> None:
        """A model's tables, and the model itself as `runs:/RUN_ID/model`."""
        for file in sorted(saved.glob("*.*")):
            if file.is_file() and file.name not in (MANIFEST, *flavor.FILES):
                self.client.log_artifact(run_id, str(file))
        if (saved / MANIFEST).exists():
            with tempfile.TemporaryDirectory(prefix="mlpricing-") as scratch:
                copy = shutil.copytree(saved, Path(scratch, "model"))
                flavor.add_guide(copy, run_id)
                self.client.log_artifacts(run_id, str(copy), "model")

    def _log_trials(self, parent: str, model: ModelRecord) -> None:
        benefits = {trial.benefit for trial in model.trials}
        for order, trial in enumerate(model.trials):
            tags = {KIND: "trial", PARENT: parent, "state": trial.state}
            tags |= {"reason": trial.reason[:1000]} if trial.reason else {}
            name = f"{model.label} {trial.benefit}" if len(benefits) > 1 else model.label
            start = self._started - order - 1
            run_id = self._create(f"{name} trial {trial.number}", tags, start)
            curves = {"fold_value": trial.fold_values}
            self._log(run_id, trial.metrics, flattened(trial.params), curves)
            self.client.set_terminated(
                run_id, _STATUS[trial.state], start + int(1000 * trial.seconds)
            )

    def _reopen(self, run_id: str) -> bool:
        """Drop what an interrupted attempt had logged under the run, and set it running."""
        from mlflow.exceptions import MlflowException

        try:
            info = self.client.get_run(run_id).info
        except MlflowException:
            return False
        if info.status == "FINISHED" or info.lifecycle_stage != "active":
            return False
        for run in self._descendants(run_id):
            self.client.delete_run(run.info.run_id)
        self.client.update_run(run_id, "RUNNING")
        return True

    def _descendants(self, run_id: str) -> list[Any]:
        query = f"tags.`{PARENT}` = '{run_id}'"
        runs = list(self.client.search_runs([self.experiment_id], query, max_results=50_000))
        models = [run.info.run_id for run in runs if run.data.tags.get(KIND) == "model"]
        return runs + [trial for model in models for trial in self._descendants(model)]

    def _create(self, name: str, tags: Mapping[str, str], start: int) -> str:
        everything = {**self._tags, "mlflow.user": user_name(), **tags}
        return str(self.client.create_run(self.experiment_id, start, everything, name).info.run_id)

    def _log(
        self,
        run_id: str,
        metrics: Mapping[str, float] | None = None,
        params: Mapping[str, str] | None = None,
        curves: Mapping[str, Sequence[float]] | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        points = [(name, value, 0) for name, value in (metrics or {}).items()]
        for name, values in (curves or {}).items():
            points += [(name, value, step) for step, value in enumerate(values, 1)]
        self.client.log_batch(
            run_id,
            [
                Metric(_key(key), float(v), _now(), step)
                for key, v, step in points
                if math.isfinite(v)
            ],
            [Param(name, value) for name, value in (params or {}).items()],
            [RunTag(name, value) for name, value in (tags or {}).items()],
        )


def flattened(values: Mapping[Any, Any]) -> dict[str, str]:
    """Nested settings as MLflow parameters: keys that it accepts, and no passwords."""
    flat: dict[str, str] = {}
    for name, value in dotted(values).items():
        key = ".".join(map(_key, name.split(".")))[:240]
        # Names that differ only in characters that MLflow refuses stay apart.
        flat[f"{key}_{len(flat)}" if key in flat else key] = redact(value)[:6000]
    return flat


def user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "unknown"


def _key(name: str) -> str:
    return re.sub(r"[^\w\- ]", "_", name) or "_"


def _now() -> int:
    return int(time.time() * 1000)
