"""Finished pieces of work, kept on disk so that `run --resume` need not repeat them."""

import copy
import json
import os
from pathlib import Path
from typing import Any

from mlpricing.scoring.storage import plain


class Journal:
    """An append-only file of JSON results by key. Without a path it only remembers.

    Unless it is to `resume`, it replaces an earlier file when it first keeps something.
    """

    def __init__(self, path: Path | None = None, resume: bool = True) -> None:
        self._path = path
        self._prefix = ""
        self._lines: dict[str, str] = {}
        if path and resume and path.exists():
            # A crash may have cut the last line short.
            whole, newline, _ = path.read_bytes().rpartition(b"\n")
            os.truncate(path, len(whole + newline))
            self._lines = {json.loads(line)[0]: line for line in whole.decode().splitlines()}

    def __len__(self) -> int:
        return len(self._lines)

    def within(self, name: str) -> "Journal":
        """The same journal, with keys that no other `name` shares."""
        scoped = copy.copy(self)
        scoped._prefix = f"{self._prefix}{name}/"
        return scoped

    def recall(self, key: str) -> Any:
        """What was kept under `key`, or None."""
        line = self._lines.get(self._prefix + key)
        return None if line is None else json.loads(line)[1]

    def keep(self, key: str, result: Any) -> Any:
        """Keep `result`, and return it as `recall` will, so that both paths see the same types."""
        line = json.dumps([self._prefix + key, result], default=plain)
        if self._path:
            with self._path.open("a" if self._lines else "w") as file:
                file.write(f"{line}\n")
        self._lines[self._prefix + key] = line
        return self.recall(key)
