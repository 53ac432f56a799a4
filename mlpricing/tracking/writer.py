"""The one writer to MLflow, in a process of its own where that saves time.

Importing MLflow and creating its tables take seconds, and so does logging the trials. Beside the
driver, they overlap with reading the data and with drawing the report.
"""

import sys
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar

from mlpricing.errors import RunError
from mlpricing.evaluation.execution.executor import process_pool
from mlpricing.tracking.store import prepare_store

Answer = TypeVar("Answer")


class Writer:
    """Runs calls in their order. It writes only in `scratch` until it is given one."""

    def __init__(self, uri: str, scratch: Path, apart: bool) -> None:
        self.uri, self.blank = uri, scratch / "blank.db"
        self.blank.unlink(missing_ok=True)
        self._pool = process_pool(1) if apart and "mlflow" not in sys.modules else None
        if self._pool:
            self._pool.submit(prepare_store, uri, self.blank)

    def start(self, function: Callable[..., Answer], *arguments: Any) -> "Future[Answer]":
        if self._pool:
            return self._pool.submit(function, *arguments)
        done: Future[Answer] = Future()
        try:
            done.set_result(function(*arguments))
        except RunError as error:
            done.set_exception(error)
        return done

    def call(self, function: Callable[..., Answer], *arguments: Any) -> Answer:
        return self.start(function, *arguments).result()

    def close(self) -> None:
        """Stop at once. Later calls run in this process."""
        if self._pool:
            self._pool.shutdown(wait=True, kill_workers=True)
        self._pool = None
