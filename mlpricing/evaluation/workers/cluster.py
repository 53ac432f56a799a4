"""Work on a Dask cluster. Its workers need mlpricing, but neither the files nor MLflow."""

import pickle
import threading
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

from threadpoolctl import threadpool_limits

from mlpricing.errors import InputError, RunError, redact
from mlpricing.evaluation.workers.executor import Result
from mlpricing.evaluation.workers.processes import packed, repeat_warnings, with_warnings

_SECONDS_TO_CONNECT = 10
_SECONDS_FOR_A_WORKER = 60


class DaskExecutor:
    is_local = False

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: install mlpricing's `dask` extra") from None
        try:
            self._client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(redact(f"--scheduler: cannot reach {address}: {error}")) from None
        try:
            self._client.wait_for_workers(1, timeout=_SECONDS_FOR_A_WORKER)
        except TimeoutError:
            self._client.close()
            raise RunError(redact(f"--scheduler: {address} has no workers")) from None
        self.workers = sum(self._client.nthreads().values())
        self._shared: Any = None
        self._name = ""

    def map(
        self,
        function: Callable[[Any, Any], Result],
        items: Iterable[Any],
        shared: Any = None,
        threads: bool = False,
    ) -> list[Result]:
        from distributed import KilledWorker

        if not self._name or shared is not self._shared:
            self._send(shared)
        # Jobs travel as bytes, or Dask would take their tuples and strings for tasks and keys.
        futures = [
            self._client.submit(_call, self._name.encode(), packed((function, item)), pure=False)
            for item in items
        ]
        try:
            return repeat_warnings(self._client.gather(futures))
        except KilledWorker as error:
            raise RunError(f"a job killed its Dask workers, perhaps for memory: {error}") from None

    def offer(self, function: Callable[[Any, Any], Any], item: Any) -> "Future[Any]":
        # The cluster's workers may not see this machine's files.
        return Future()

    def close(self) -> None:
        try:
            self._withdraw()
        finally:
            self._client.close()

    def _send(self, shared: Any) -> None:
        """As a plug-in, which the scheduler also hands to a worker that joins or restarts later."""
        from distributed import WorkerPlugin

        class Parcel(WorkerPlugin):
            def __init__(self, content: bytes) -> None:
                self.content = content
                self.opened: dict[int, Any] = {}

        self._withdraw()
        self._shared, self._name = shared, f"mlpricing-{uuid.uuid4().hex}"
        self._client.register_plugin(Parcel(packed(shared)), name=self._name)

    def _withdraw(self) -> None:
        if self._name and self._client.status == "running":
            self._client.unregister_worker_plugin(self._name)
        self._name = ""


def _call(name: bytes, job: bytes) -> Any:
    from distributed import get_worker

    # Each thread opens its own copy: only the estimators that suit threads can share a cache.
    parcel, thread = get_worker().plugins[name.decode()], threading.get_ident()
    if thread not in parcel.opened:
        parcel.opened[thread] = pickle.loads(parcel.content)
    function, item = pickle.loads(job)
    with threadpool_limits(1):
        return with_warnings(function, parcel.opened[thread], item)
