"""A finished run by its id alone: its experiment, and the folder that it wrote."""

import json
import re
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from mlpricing.errors import InputError, redact
from mlpricing.evaluation.comparable import Ranking
from mlpricing.tracking import artifacts
from mlpricing.tracking.entries import PARENT
from mlpricing.tracking.fetching import file_if_logged, unless_absent
from mlpricing.tracking.flavor import EXPERIMENT
from mlpricing.tracking.framed_report import REPORT, unframed
from mlpricing.tracking.lookup import search
from mlpricing.tracking.store import open_client, reaching, resolve_uri
from mlpricing.tracking.view import comparison_url

_NAME = re.compile(r"runs:/+([^/]*)(?:/.*)?|([0-9a-f]{32})")


@dataclass(frozen=True)
class LoggedRun:
    """The parent run of an experiment or of a grid."""

    name: str
    run_id: str
    experiment_id: str
    uri: str
    scores: tuple[str, ...]
    tags: dict[str, str]
    client: Any = field(repr=False, compare=False)

    @property
    def url(self) -> str:
        return comparison_url(self.uri, self.experiment_id)

    @property
    def source(self) -> Path | None:
        """The experiment file that was run, where it then was."""
        name = self.tags.get("mlflow.source.name", "mlpricing.run")
        return None if name == "mlpricing.run" else Path(name)

    @property
    def warnings(self) -> list[str]:
        text = file_if_logged(self.client, self.uri, self.run_id, artifacts.WARNINGS)
        return list(json.loads(text or "[]"))

    def experiment(self) -> dict[str, Any]:
        """Fetch the experiment as it ran, with every default written out."""
        if (text := file_if_logged(self.client, self.uri, self.run_id, EXPERIMENT)) is None:
            raise InputError(
                f"MLflow has no {EXPERIMENT} of the run {self.run_id}. Of a grid, name one variant."
            )
        return dict(yaml.safe_load(text))

    def download(self, folder: Path) -> None:
        """Lay out in `folder` what the run wrote, but for its hidden files."""
        with reaching(self.uri):
            self._download(self.run_id, folder)

    def _download(self, run_id: str, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.client.download_artifacts(run_id, "", str(folder))
        (folder / artifacts.WARNINGS).unlink(missing_ok=True)
        if (report := folder / REPORT).exists():
            report.write_text(unframed(report.read_text("utf-8")), encoding="utf-8")
        query = f"tags.`{PARENT}` = '{run_id}' AND attributes.status = 'FINISHED'"
        for child in search(self.client, self.experiment_id, query):
            tags = child.data.tags
            if "rank" not in child.data.metrics:
                self._download(child.info.run_id, _inside(folder / "variants", tags["variant"]))
                continue
            saved = _inside(folder / "models", tags.get("model", child.info.run_name))
            saved.mkdir(parents=True)
            logged = [file.path for file in self.client.list_artifacts(child.info.run_id)]
            if "model" not in logged:
                self.client.download_artifacts(child.info.run_id, "", str(saved))
                continue
            copy = self.client.download_artifacts(child.info.run_id, "model", str(saved))
            shutil.copytree(copy, saved, dirs_exist_ok=True)
            shutil.rmtree(copy)


def is_run_name(text: object) -> bool:
    """Tell whether `text` is runs:/RUN_ID, or a whole id that is not also a path."""
    return isinstance(text, str) and bool(_NAME.fullmatch(text)) and not Path(text).exists()


def find_run(name: str, tracking_uri: str | None = None) -> LoggedRun:
    """Find the run `name`. A model's or a trial's id gives the run that fitted it."""
    uri = resolve_uri(tracking_uri)
    client = open_client(uri, create=False)
    found = _NAME.fullmatch(name)
    run = _run(client, uri, (found[1] or found[2] or "") if found else name)
    while not _is_sweep(run):
        if PARENT not in run.data.tags:
            raise InputError(f"{name} is not the run of an experiment, nor of one of its models")
        run = _run(client, uri, run.data.tags[PARENT])
    if run.info.status != "FINISHED":
        raise InputError(f"{name} did not finish: MLflow has it as {run.info.status.lower()}")
    return LoggedRun(
        name=run.data.params["name"],
        run_id=run.info.run_id,
        experiment_id=run.info.experiment_id,
        uri=uri,
        scores=Ranking.of(run.data.tags, run.data.params).scores,
        tags=run.data.tags,
        client=client,
    )


def _is_sweep(run: Any) -> bool:
    return {"name", "task"} <= run.data.params.keys() and "rank" not in run.data.metrics


def _run(client: Any, uri: str, run_id: str) -> Any:
    run = None
    if re.fullmatch(r"\w+", run_id):
        with reaching(uri), unless_absent():
            run = client.get_run(run_id)
    if run is None:
        raise InputError(
            redact(f"MLflow at {uri} has no run {run_id!r}. `mlpricing compare NAME` lists them.")
        )
    if run.info.lifecycle_stage != "active":
        raise InputError(
            f"the run {run_id} was deleted. Restore it with `mlflow runs restore --run-id "
            f"{run_id}`."
        )
    return run


def _inside(folder: Path, name: str) -> Path:
    """Refuse a name that would lead out of `folder`, since anyone can edit a tag."""
    if (folder / name).resolve().parent != folder.resolve():
        raise InputError(f"MLflow names a model or a variant {name!r}, which cannot name a folder")
    return folder / name
