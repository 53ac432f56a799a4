"""Finished pieces of work, kept on disk so that `run --resume` need not repeat them."""

import copy
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

from mlpricing.models.trial import Trial
from mlpricing.scoring.storage import plain

JOURNAL = ".journal"
# Marks a journal that was taken from a finished run.
FINISHED = "finished"


class Follower(Protocol):
    def follow(self, search: str, trials: Sequence[Trial]) -> None:
        """Take a batch of the search's trials, just finished or found in the journal."""


class Journal:
    """An append-only file of JSON results by key. Without a path it only remembers.

    Unless it is to `resume`, it replaces an earlier file when it first keeps something.
    """

    def __init__(self, path: Path | None = None, resume: bool = True) -> None:
        self._path = path
        self._prefix = ""
        self._results: dict[str, str] = {}
        self.followers: tuple[Follower, ...] = ()
        if path and resume and path.exists():
            os.truncate(path, self._take(path))

    @classmethod
    def read(cls, path: Path) -> "Journal":
        """What the file holds. Nothing is written to it."""
        journal = cls()
        journal._take(path)
        return journal

    @property
    def is_on_disk(self) -> bool:
        return self._path is not None

    @property
    def has_finished(self) -> bool:
        """Whether the whole journal's run had finished, so that it may go on with any change."""
        return FINISHED in self._results

    def within(self, name: str) -> "Journal":
        """The same journal, with keys that no other `name` shares, and no followers."""
        scoped = self.followed_by()
        scoped._prefix = f"{self._prefix}{name}/"
        return scoped

    def followed_by(self, *followers: Follower) -> "Journal":
        """The same journal, whose searches tell `followers` of their trials."""
        followed = copy.copy(self)
        followed.followers = followers
        return followed

    def names(self) -> list[str]:
        """The keys under which something was kept, in that order."""
        prefix = self._prefix
        kept = (key for key, result in self._results.items() if result != "null")
        return [key.removeprefix(prefix) for key in kept if key.startswith(prefix)]

    def recall(self, key: str) -> Any:
        """What was kept under `key`, or None."""
        return json.loads(self._results.get(self._prefix + key, "null"))

    def keep(self, key: str, result: Any) -> Any:
        """Keep `result`, and return it as `recall` will, so that both paths see the same types."""
        text = json.dumps(result, default=plain)
        if self._path:
            with self._path.open("a" if self._results else "w") as file:
                file.write(_line(self._prefix + key, text))
        self._results[self._prefix + key] = text
        return self.recall(key)

    def forget(self, key: str) -> None:
        self.keep(key, None)

    def save(self, path: Path) -> None:
        """Write a journal of its own with what this one holds."""
        path.write_text("".join(_line(k, self._results[self._prefix + k]) for k in self.names()))

    def _take(self, path: Path) -> int:
        """Read the file's whole lines, and give their size. A crash may have cut the last."""
        whole, newline, _ = path.read_bytes().rpartition(b"\n")
        entries = map(json.loads, whole.splitlines())
        self._results = {key: json.dumps(result) for key, result in entries}
        return len(whole + newline)


def _line(key: str, result: str) -> str:
    return f"[{json.dumps(key)}, {result}]\n"
