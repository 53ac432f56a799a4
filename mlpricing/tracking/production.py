"""The `production` alias of a registered model, and the record of its moves.

MLflow has no transactions. So a move is written down first, as a tag of the registered model, and
the alias is set last: that one write decides whether the move happened.
"""

import contextlib
import dataclasses
import datetime
import json
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlpricing.errors import InputError, RunError
from mlpricing.evaluation.comparable import Ranking
from mlpricing.tracking.artifacts import log_model, name_model
from mlpricing.tracking.entries import PARENT, figures, log, user_name
from mlpricing.tracking.fetching import file_if_logged, model_folder, unless_absent
from mlpricing.tracking.lookup import SETTINGS, ModelRun, find_experiment
from mlpricing.tracking.store import locked, open_client, reaching, resolve_uri, sqlite_file

ALIAS = "production"
_MOVE = "mlpricing.move."
_BACKTEST = "backtest.csv"
# The tag of a logged model by which the UI knows its registered versions.
_VERSIONS = "mlflow.modelVersions"
_MODEL_ID = re.compile(r"\bm-[0-9a-f]{32}\b")


@dataclass(frozen=True)
class Move:
    """`action` is `promote`, `rollback`, `repair`, or `outside` if mlpricing did not make it."""

    time: str
    user: str
    action: str
    version: int | None
    previous: int | None
    model: str = ""
    run_id: str = ""
    # `passed` or `forced`, then each check's result.
    gate: str = ""
    checks: str = ""


@dataclass(frozen=True)
class Registry:
    client: Any
    uri: str
    name: str

    @classmethod
    def open(cls, name: str, tracking_uri: str | None) -> "Registry":
        uri = resolve_uri(tracking_uri)
        return cls(open_client(uri, create=False), uri, name)

    def current(self) -> int | None:
        """The version in production."""
        return _aliased(self._registered())

    def version(self, number: int) -> Any:
        """MLflow's record of a version, or None if it was deleted."""
        with reaching(self.uri), unless_absent():
            return self.client.get_model_version(self.name, str(number))
        return None

    def origin(self, number: int) -> tuple[str, str]:
        """Find a version's label and run, whoever registered it. What is lost is empty."""
        if (version := self.version(number)) is None:
            return "", ""
        logged = self._logged(_model_id(version))
        run_id = version.run_id or (logged and logged.source_run_id) or ""
        if not run_id and version.source.startswith("runs:/"):
            run_id = version.source.split("/")[1]
        label = version.tags.get("model")
        if not label and (run := self.run(run_id)):
            named = run.data.params.get(f"{SETTINGS}.label", run.info.run_name)
            label = run.data.tags.get("model", named)
        if not label and logged:
            label = logged.tags.get("model", logged.name)
        return label or "", run_id

    def run(self, run_id: str) -> Any:
        """Fetch MLflow's record of a run, even a deleted one. None if it is gone for good."""
        with reaching(self.uri), unless_absent():
            return self.client.get_run(run_id) if run_id else None
        return None

    def lost_its_model(self, number: int) -> bool:
        """Tell whether a version's entry in the Models tab was deleted."""
        model_id = _model_id(self.version(number))
        return bool(model_id) and not self._logged(model_id)

    def moves(self) -> list[Move]:
        """Every move that took place, oldest first."""
        registered = self._registered()
        tags = registered.tags if registered else {}
        texts = [tags[key] for key in sorted(tags) if key.startswith(_MOVE)]
        records = [record for record in map(_record, texts) if record]
        found_at = [*(record["previous"] for record in records), _aliased(registered)]
        moves: list[Move] = []

        def note_outside(version: int | None) -> None:
            if version != (last := moves[-1].version if moves else None):
                named = [(move.model, move.run_id) for move in moves if move.version == version]
                origin = self.origin(version) if version else ("", "")
                if named and not any(origin):
                    origin = named[-1]
                moves.append(Move("", "", "outside", version, last, *origin))

        for record, after in zip(records, found_at[1:], strict=True):
            # A move that was cut short took place only if the alias was next found where it led.
            if record.pop("done") or after == record["version"]:
                note_outside(record["previous"])
                moves.append(Move(**record))
        note_outside(found_at[-1])
        return moves

    def standing(self) -> list[Move]:
        """List the moves that nothing has undone. The last is in production, or was until now."""
        stack: list[Move] = []
        for move in self.moves():
            if move.version is None:
                continue
            # A version that was replaced by its repair, or had lost the alias, is withdrawn.
            if move.action in ("rollback", "repair") or move.previous is None:
                del stack[-1:]
            # Going back, by a rollback or by hand, withdraws all that came later.
            if any(earlier.version == move.version for earlier in stack):
                while stack[-1].version != move.version:
                    stack.pop()
            else:
                stack = [each for each in stack if (each.version or 0) < move.version]
                stack.append(move)
        return stack

    def address(self, run: ModelRun) -> str:
        """Give the run's logged model, or else the copy among the run's own files."""
        if self._logged(run.model_id):
            return f"models:/{run.model_id}"
        return f"runs:/{run.run_id}/model"

    def backtest(self, folder: Path, run_id: str) -> bytes:
        """The backtest of the forecaster in `folder`, which a promotion keeps beside it."""
        if (folder / _BACKTEST).exists():
            return (folder / _BACKTEST).read_bytes()
        run = self.run(run_id)
        sweep = run and self.run(run.data.tags.get(PARENT))
        if sweep and (found := file_if_logged(self.client, self.uri, sweep.info.run_id, _BACKTEST)):
            return found
        raise InputError(f"MLflow has no backtest of the run {run_id}")

    def served_backtest(self, folder: Path, number: int) -> tuple[bytes, str]:
        """The backtest of a version that lies in `folder`, and its label there."""
        label, run_id = self.origin(number)
        labels = (move.model for move in self.moves() if move.version == number)
        return self.backtest(folder, run_id), label or max(labels, default="")

    def promote(self, run: ModelRun, previous: int | None, gate: str, checks: str) -> Move:
        """Register the run's model, and move the alias to it from `previous`."""
        move = Move(_now(), user_name(), "promote", None, previous, run.label, run.run_id)
        return self._register(
            self._lasting(run), dataclasses.replace(move, gate=gate, checks=checks)
        )

    def repair(self, number: int, folder: Path) -> Move:
        """Register the copy in `folder` of production's model anew, and move the alias to it."""
        label, run_id = self.origin(number)
        place = find_experiment(self.client, self.uri, self.name).experiment_id
        gate = self.version(number).tags.get("gate", "")
        with reaching(self.uri):
            run = self.run(run_id)
            tags = (run.data.tags if run else {}) | {"model": label or self.name}
            if run and Ranking.of(tags, {"task": tags.get("task", "pricing")}).gate == "backtest":
                with contextlib.suppress(InputError):
                    (folder / _BACKTEST).write_bytes(self.backtest(folder, run_id))
            logged = self._log(place, run_id, folder, tags)
        move = Move(_now(), user_name(), "repair", None, number, label, run_id)
        checks = f"a copy of version {number}, whose model was deleted or damaged"
        return self._register(logged, dataclasses.replace(move, gate=gate, checks=checks))

    def roll_back(self, to: Move, previous: int | None) -> Move:
        with self._from(previous):
            back = dataclasses.replace(to, action="rollback", previous=previous)
            return self._move(dataclasses.replace(back, time=_now(), user=user_name()))

    def show_version(self, number: int) -> None:
        """Make the page of a version's logged model name that version."""
        if not (logged := self._logged(_model_id(self.version(number)))):
            return
        # The tag is only for show, so a store that refuses it must not fail a promotion.
        with contextlib.suppress(Exception), reaching(self.uri):
            listed = json.loads(logged.tags.get(_VERSIONS, "[]"))
            if (self.name, number) not in [(each["name"], int(each["version"])) for each in listed]:
                listed.append({"name": self.name, "version": str(number)})
                self.client.set_logged_model_tags(logged.model_id, {_VERSIONS: json.dumps(listed)})

    def _register(self, logged: Any, move: Move) -> Move:
        """Make the `logged` model a new version, and make `move` to that."""
        tags = {"model": move.model, "gate": move.gate, "promoted_by": move.user}
        with self._from(move.previous):
            if self._registered() is None:
                self.client.create_registered_model(self.name)
            number = self.client.create_model_version(
                self.name,
                logged.artifact_location,
                move.run_id or None,
                tags,
                description=move.checks,
                model_id=logged.model_id,
            ).version
            try:
                move = self._move(dataclasses.replace(move, version=int(number)))
            except BaseException:
                with contextlib.suppress(Exception):
                    if self.current() != int(number):
                        self.client.delete_model_version(self.name, number)
                raise
        with contextlib.suppress(RunError):
            self.show_version(int(number))
        return move

    def _logged(self, model_id: str | None) -> Any:
        with reaching(self.uri), unless_absent():
            return model_id and self.client.get_logged_model(model_id)
        return None

    def _lasting(self, run: ModelRun) -> Any:
        """Give the run's logged model all that a later gate needs. `mlflow gc` spares it."""
        with reaching(self.uri):
            if not (logged := self._logged(run.model_id)):
                with model_folder(self.address(run), self.uri) as folder:
                    logged = self._log(run.experiment_id, run.run_id, folder, run.tags)
            if run.ranking.gate == "backtest":
                with tempfile.TemporaryDirectory(prefix="mlpricing-") as scratch:
                    Path(scratch, _BACKTEST).write_bytes(self.backtest(Path(scratch), run.run_id))
                    self.client.log_model_artifacts(logged.model_id, scratch)
        return logged

    def _log(self, experiment_id: str, run_id: str, folder: Path, tags: dict[str, str]) -> Any:
        """Make `folder` a logged model, with the figures of its run if that is still there."""
        run = self.run(run_id)
        params = run.data.params if run else {}
        own = {key: value for key, value in params.items() if not key.startswith(f"{SETTINGS}.")}
        model_id = log_model(self.client, experiment_id, run_id, folder, own, tags)
        if run and run.info.lifecycle_stage == "active":
            name_model(self.client, run_id, model_id)
            log(self.client, run_id, figures(run.data.metrics, model_id=model_id))
        return self.client.get_logged_model(model_id)

    def _move(self, move: Move) -> Move:
        numbers = re.findall(rf"{_MOVE}(\d+)", " ".join(self._registered().tags))
        count = max(map(int, numbers), default=0)
        key = f"{_MOVE}{count + 1:06}-{os.urandom(2).hex()}"

        def record(done: bool) -> None:
            text = json.dumps(dataclasses.asdict(move) | {"done": done})
            self.client.set_registered_model_tag(self.name, key, text)

        record(done=False)
        try:
            self.client.set_registered_model_alias(self.name, ALIAS, str(move.version))
        except Exception:
            # The write may have been made, and only its answer lost.
            if self.current() != move.version:
                raise
        with contextlib.suppress(Exception):
            record(done=True)
        return move

    @contextlib.contextmanager
    def _from(self, previous: int | None) -> Iterator[None]:
        """What was checked against one version must not replace another."""
        file = sqlite_file(self.uri)
        with reaching(self.uri), locked(file) if file else contextlib.nullcontext():
            if (now := self.current()) != previous:
                raise RunError(
                    f"someone moved {ALIAS} to version {now} meanwhile, and it stays there. "
                    "Run the command again."
                )
            yield

    def _registered(self) -> Any:
        with reaching(self.uri), unless_absent():
            return self.client.get_registered_model(self.name)
        return None


def _model_id(version: Any) -> str | None:
    """Read the id of a version's logged model from its source: not every store keeps it."""
    found = _MODEL_ID.search(version.source) if version else None
    return found[0] if found else None


def _aliased(registered: Any) -> int | None:
    version = registered.aliases.get(ALIAS) if registered else None
    return None if version is None else int(version)


def _record(text: str) -> dict[str, Any] | None:
    """A move's tag, or None if it was edited beyond reading. Its move then shows as `outside`."""
    try:
        record = json.loads(text)
        Move(**{key: record[key] for key in record.keys() - {"done"}})
    except (ValueError, TypeError, AttributeError):
        return None
    return {"done": True} | record


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
