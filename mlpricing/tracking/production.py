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
from mlpricing.tracking.artifacts import log_model
from mlpricing.tracking.entries import PARENT, figures, log, user_name
from mlpricing.tracking.fetching import model_folder, run_file, unless_absent
from mlpricing.tracking.lookup import ModelRun
from mlpricing.tracking.store import locked, open_client, reaching, resolve_uri, sqlite_file

ALIAS = "production"
_MOVE = "mlpricing.move."
_BACKTEST = "backtest.csv"


@dataclass(frozen=True)
class Move:
    """`action` is `promote`, `rollback`, or `outside` for a move that mlpricing did not make."""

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
                moves.append(Move("", "", "outside", version, last))

        for record, after in zip(records, found_at[1:], strict=True):
            # A move that was cut short took place only if the alias was next found where it led.
            if record.pop("done") or after == record["version"]:
                note_outside(record["previous"])
                moves.append(Move(**record))
        note_outside(found_at[-1])
        return moves

    def standing(self) -> list[Move]:
        """The moves that no rollback has undone. The last is in production."""
        stack: list[Move] = []
        for move in self.moves():
            if move.action != "rollback":
                stack += [move] if move.version else []
                continue
            del stack[-1:]
            # The tag of the promotion that it returns to may have been removed.
            if not any(earlier.version == move.version for earlier in stack):
                stack = [each for each in stack if (each.version or 0) < (move.version or 0)]
                stack.append(move)
            while stack[-1].version != move.version:
                stack.pop()
        return stack

    def address(self, run: ModelRun) -> str:
        """Where the run's model is: its logged model, or else among the run's own files."""
        return f"models:/{run.model_id}" if self._logged(run) else f"runs:/{run.run_id}/model"

    def backtest(self, folder: Path, run_id: str) -> bytes:
        """The backtest of the forecaster in `folder`, which a promotion keeps beside it."""
        if (folder / _BACKTEST).exists():
            return (folder / _BACKTEST).read_bytes()
        with reaching(self.uri), unless_absent():
            return run_file(self.uri, self.client.get_run(run_id).data.tags[PARENT], _BACKTEST)
        raise InputError(f"MLflow has no backtest of the run {run_id}")

    def served_backtest(self, folder: Path, number: int) -> tuple[bytes, str]:
        """The backtest of a version that lies in `folder`, and its label there."""
        version = self.version(number)
        label = version.tags.get("model")
        labels = (move.model for move in self.moves() if move.version == number)
        return self.backtest(folder, version.run_id), label or max(labels, default="")

    def promote(self, run: ModelRun, previous: int | None, gate: str, checks: str) -> Move:
        """Register the run's model, and move the alias to it from `previous`."""
        tags = {"model": run.label, "gate": gate, "promoted_by": user_name()}
        logged = self._lasting(run)
        source, lineage = logged.artifact_location, {"model_id": logged.model_id}
        with self._from(previous):
            if self._registered() is None:
                self.client.create_registered_model(self.name)
            number = self.client.create_model_version(
                self.name, source, run.run_id, tags, description=checks, **lineage
            ).version
            move = Move(
                _now(), user_name(), "promote", int(number), previous, run.label, run.run_id
            )
            try:
                return self._move(dataclasses.replace(move, gate=gate, checks=checks))
            except BaseException:
                with contextlib.suppress(Exception):
                    if self.current() != move.version:
                        self.client.delete_model_version(self.name, number)
                raise

    def roll_back(self, to: Move, previous: int | None) -> Move:
        with self._from(previous):
            back = dataclasses.replace(to, action="rollback", previous=previous)
            return self._move(dataclasses.replace(back, time=_now(), user=user_name()))

    def _logged(self, run: ModelRun) -> Any:
        with reaching(self.uri), unless_absent():
            return run.model_id and self.client.get_logged_model(run.model_id)
        return None

    def _lasting(self, run: ModelRun) -> Any:
        """The run's logged model, with all that a later gate needs. `mlflow gc` spares it."""
        with reaching(self.uri):
            if not (logged := self._logged(run)):
                with model_folder(self.address(run), self.uri) as folder:
                    place = run.experiment_id, run.run_id
                    model_id = log_model(self.client, *place, folder, run.params, run.tags)
                log(self.client, run.run_id, figures(run.metrics, model_id=model_id))
                logged = self.client.get_logged_model(model_id)
            if run.ranking.gate == "backtest":
                with tempfile.TemporaryDirectory(prefix="mlpricing-") as scratch:
                    Path(scratch, _BACKTEST).write_bytes(self.backtest(Path(scratch), run.run_id))
                    self.client.log_model_artifacts(logged.model_id, scratch)
        return logged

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
