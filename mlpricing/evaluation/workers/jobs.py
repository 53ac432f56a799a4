"""A job's answer with its warnings, and a job that is wanted only later."""

import threading
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from mlpricing.errors import was_interrupted

Result = TypeVar("Result")


def call_noting_warnings(
    function: Callable[[Any, Any], Result], shared: Any, item: Any
) -> tuple[Result, list[Warning]]:
    """A worker's call, with the warnings that the user would otherwise never see."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = function(shared, item)
    return result, [note.message for note in caught if isinstance(note.message, Warning)]


def repeat_warnings(answers: Iterable[tuple[Result, list[Warning]]]) -> list[Result]:
    results = []
    for result, noted in answers:
        for warning in noted:
            warnings.warn(warning, stacklevel=2)
        results.append(result)
    return results


def answered(answer: "Future[Any]", call: Callable[..., Any], *arguments: Any) -> "Future[Any]":
    """`answer`, holding what the call returned or raised. Ctrl-C is no answer."""
    try:
        answer.set_result(call(*arguments))
    except BaseException as error:
        answer.set_exception(error)
        if was_interrupted(error) and threading.current_thread() is threading.main_thread():
            raise
    return answer


class Later(Generic[Result]):
    """`function(None, item)`, run by another process or else by whoever wants its result."""

    def __init__(self, function: Callable[[Any, Any], Result], item: Any) -> None:
        self.answer: Future[Any] = Future()
        self._unclaimed = [(function, item)]

    def claim(self) -> tuple[Callable[[Any, Any], Result], Any] | None:
        """The job, for the first thread that asks. That one must see to the `answer`."""
        try:
            return self._unclaimed.pop()
        except IndexError:
            return None

    def hurry(self) -> None:
        """Run it here, unless it has begun."""
        if job := self.claim():
            with threadpool_limits(1):
                answered(self.answer, call_noting_warnings, job[0], None, job[1])

    def result(self) -> Result:
        self.hurry()
        return repeat_warnings([self.answer.result()])[0]
