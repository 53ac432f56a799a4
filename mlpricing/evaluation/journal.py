"""Finished pieces of work, kept on disk so that `run --resume` need not repeat them."""

import json
import os
from pathlib import Path
from typing import Any

from mlpricing.models.storage import plain


class Journal:
    """An append-only file of JSON results by key. Without a path it only remembers."""

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self._lines: dict[str, str] = {}
        if path and path.exists():
            # A crash may have cut the last line short.
            whole, newline, _ = path.read_bytes().rpartition(b"\n")
            os.truncate(path, len(whole + newline))
            self._lines = {json.loads(line)[0]: line for line in whole.decode().splitlines()}

    def __len__(self) -> int:
        return len(self._lines)

    def recall(self, key: str) -> Any:
        """What was kept under `key`, or None."""
        return json.loads(self._lines[key])[1] if key in self._lines else None

    def keep(self, key: str, result: Any) -> Any:
        """Keep `result`, and return it as `recall` will, so that both paths see the same types."""
        self._lines[key] = line = json.dumps([key, result], default=plain)
        if self._path:
            with self._path.open("a") as file:
                file.write(f"{line}\n")
        return self.recall(key)
