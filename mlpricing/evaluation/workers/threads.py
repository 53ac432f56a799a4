"""Jobs in threads of this process, which start at once and share all that they cache."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import ThreadpoolController

from mlpricing.evaluation.workers.jobs import Result
from mlpricing.progress import deferring, warn


def map_in_threads(
    pool: ThreadPoolExecutor,
    function: Callable[[Any, Any], Result],
    items: Sequence[Any],
    shared: Any,
) -> list[Result]:
    """As `Executor.map`, for jobs that spend most of their time outside Python."""
    libraries = ThreadpoolController()

    def call(item: Any) -> tuple[Result, list[str]]:
        # OpenMP's limit holds only in the thread that sets it.
        libraries.limit(limits=1, user_api="openmp")
        with deferring() as deferred:
            return function(shared, item), deferred

    # Libraries that save and restore the warning filters can leave them mixed between threads.
    with libraries.limit(limits=1), warnings.catch_warnings():
        answers = list(pool.map(call, items))
    for _, deferred in answers:
        for text in deferred:
            warn(text)
    return [result for result, _ in answers]
