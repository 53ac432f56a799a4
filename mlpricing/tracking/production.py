"""The `production` alias of a registered model, and the record of its moves.

MLflow has no transactions. So a move is written down first, as a tag of the registered model, and
the alias is set last: that one write decides whether the move happened.
"""

import contextlib
import dataclasses
import datetime
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mlpricing.errors import RunError
from mlpricing.tracking.entries import user_name
from mlpricing.tracking.fetching import is_absent
from mlpricing.tracking.lookup import ModelRun
from mlpricing.tracking.store import reaching, sqlite_file

ALIAS = "production"
_MOVE = "mlpricing.move."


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

    def current(self) -> int | None:
        """The version in production."""
        return _aliased(self._registered())

    def version(self, number: int) -> Any:
        """MLflow's record of a version, or None if it was deleted."""
        with reaching(self.uri), _unless_absent():
            return self.client.get_model_version(self.name, str(number))
        return None

    def moves(self) -> list[Move]:
        """Every move that took place, oldest first."""
        registered = self._registered()
        tags = registered.tags if registered else {}
        records = [json.loads(tags[key]) for key in sorted(tags) if key.startswith(_MOVE)]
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
            stack.pop()
            while stack and stack[-1].version != move.version:
                stack.pop()
        return stack

    def promote(self, run: ModelRun, previous: int | None, gate: str, checks: str) -> Move:
        """Register the run's model, and move the alias to it from `previous`."""
        tags = {"model": run.label, "gate": gate, "promoted_by": user_name()}
        with self._from(previous):
            if self._registered() is None:
                self.client.create_registered_model(self.name)
            source = f"{run.artifact_uri}/model"
            number = self.client.create_model_version(
                self.name, source, run.run_id, tags, description=checks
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

    def _move(self, move: Move) -> Move:
        count = sum(key.startswith(_MOVE) for key in self._registered().tags)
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
        from filelock import FileLock

        file = sqlite_file(self.uri)
        with reaching(self.uri), FileLock(f"{file}.lock") if file else contextlib.nullcontext():
            if (now := self.current()) != previous:
                raise RunError(
                    f"someone moved {ALIAS} to version {now} meanwhile, and it stays there. "
                    "Run the command again."
                )
            yield

    def _registered(self) -> Any:
        with reaching(self.uri), _unless_absent():
            return self.client.get_registered_model(self.name)
        return None


def _aliased(registered: Any) -> int | None:
    version = registered.aliases.get(ALIAS) if registered else None
    return None if version is None else int(version)


@contextlib.contextmanager
def _unless_absent() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not is_absent(error):
            raise


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
