"""Writing a sweep to MLflow: a parent run, a child per model, and a child of that per trial."""

import contextlib
import getpass
import math
import re
import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mlpricing import __version__
from mlpricing.errors import RunError, redact
from mlpricing.models.storage import MANIFEST
from mlpricing.tracking.records import ModelRecord, dotted
from mlpricing.tracking.store import experiment_id, open_client, reaching

# The tag that tells a `sweep`, a `model` and a `trial` apart.
KIND = "mlpricing.kind"
PARENT = "mlflow.parentRunId"
_STATUS = {"complete": "FINISHED", "pruned": "KILLED", "failed": "FAILED"}


class SweepRun:
    """The parent run. With `earlier`, an unfinished run is taken up again under its id."""

    def __init__(self, uri: str, settings: Mapping[str, Any], earlier: str | None = None) -> None:
        self.uri, self.client = uri, open_client(uri)
        self._tags = {"task": settings["task"], "mlpricing.version": __version__}
        self._started = _now()
        self._open: list[str] = []
        with reaching(uri):
            self.experiment_id = experiment_id(self.client, uri, settings["name"])
            if earlier and self._reopen(earlier):
                self.run_id = earlier
            else:
                name = f"{settings['name']} {time.strftime('%Y-%m-%d %H:%M:%S')}"
                self.run_id = self._create(name, {KIND: "sweep"}, self._started)
                self._log(self.run_id, params=flattened(settings))
        self._open.append(self.run_id)

    def log_models(
        self, models: Sequence[ModelRecord], folder: Path, tags: Mapping[str, str]
    ) -> list[str]:
        """Log the ranked models with their trials and their folders, and return their run ids."""
        from mlpricing.tracking import flavor
        from mlpricing.tracking.served import log_model

        # Before the store is touched, so that the folders are whole even if it is down.
        for model in models:
            if ((saved := folder / "models" / model.label) / MANIFEST).exists():
                shutil.copy(folder / flavor.EXPERIMENT, saved)
                flavor.write_flavor(saved, model.estimator)
        run_ids, now = [], _now() + len(models)
        with reaching(self.uri):
            for rank, model in enumerate(models, 1):
                # The UI lists the newest runs first. So models go by rank, ahead of every trial.
                own = {KIND: "model", PARENT: self.run_id, "model": model.label, "rank": str(rank)}
                own |= {"estimator": model.estimator, **tags}
                run_id = self._create(model.label, own, now - rank)
                self._open.append(run_id)
                metrics = model.metrics | {"rank": rank, "fit_seconds": model.fit_seconds}
                self._log(run_id, metrics, flattened(model.params), model.curves)
                self._log_trials(run_id, model)
                saved = folder / "models" / model.label
                for file in sorted(saved.glob("*.*")):
                    if file.is_file() and file.name not in (MANIFEST, *flavor.FILES):
                        self.client.log_artifact(run_id, str(file))
                if (saved / MANIFEST).exists():
                    log_model(self.client, self.experiment_id, run_id, saved, model)
                self.client.set_terminated(run_id, end_time=now + int(1000 * model.fit_seconds))
                run_ids.append(self._open.pop())
        return run_ids

    def finish(
        self, folder: Path, best: ModelRecord, metrics: Mapping[str, float], tags: Mapping[str, str]
    ) -> None:
        """Log the run's own files, and the best model's figures so that sweeps compare too."""
        with reaching(self.uri):
            for path in sorted(folder.iterdir()):
                if path.is_file() and not path.name.startswith("."):
                    self.client.log_artifact(self.run_id, str(path))
            if (folder / "plots").is_dir():
                self.client.log_artifacts(self.run_id, str(folder / "plots"), "plots")
            self._log(
                self.run_id, {**metrics, **best.metrics}, tags={**tags, "best_model": best.label}
            )
            self.client.set_terminated(self.run_id)
        self._open.clear()

    def link(self, other: "SweepRun") -> None:
        """Tag each of two runs with the other's id, as in `shock_run_id`."""
        with reaching(self.uri):
            for one, two in ((self, other), (other, self)):
                key = f"{two._tags['task']}_run_id"
                known = self.client.get_run(one.run_id).data.tags.get(key, "").split()
                self.client.set_tag(one.run_id, key, " ".join(dict.fromkeys([*known, two.run_id])))

    def abandon(self, status: str) -> None:
        """Mark what is still open as KILLED or FAILED, if the store still answers."""
        with contextlib.suppress(RunError), reaching(self.uri):
            while self._open:
                self.client.set_terminated(self._open.pop(), status)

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
        waiting = [run_id]
        while waiting:
            query = f"tags.`{PARENT}` = '{waiting.pop()}'"
            for child in self.client.search_runs([self.experiment_id], query, max_results=50_000):
                waiting += [child.info.run_id] * (child.data.tags.get(KIND) == "model")
                self.client.delete_run(child.info.run_id)
        self.client.update_run(run_id, "RUNNING")
        return True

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
