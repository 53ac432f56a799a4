"""What a task says while it works: bars in a terminal or a notebook, plain lines in a log."""

import html
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from mlpricing.errors import PricingWarning, redact

_SECONDS_BETWEEN_LINES = 10

_withheld: ContextVar[list[str] | None] = ContextVar("withheld", default=None)
_deferred: ContextVar[list[str] | None] = ContextVar("deferred", default=None)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)

# In Jupyter, Optuna's import asks for ipywidgets, for bars that we do not use.
warnings.filterwarnings("ignore", "IProgress not found")


def say(text: str) -> None:
    if (lines := _withheld.get()) is not None:
        lines.append(text)
    else:
        # A notebook paints standard error red, as if something had gone wrong.
        print(redact(text), file=sys.stdout if _in_notebook() else sys.stderr, flush=True)


def warn(text: str) -> None:
    if (texts := _deferred.get()) is not None:
        texts.append(text)
    else:
        warnings.warn(redact(text), PricingWarning, stacklevel=2)


def warnings_so_far() -> list[str]:
    """The warnings of the experiment that is running, each once. Outside a run there are none."""
    return list(_collected.get() or ())


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Yield a list that gains each `PricingWarning`, even one that the caller's filters hide.

    The caller still gets it, once, under those filters.
    """
    found: list[str] = []
    filters, shown = list(warnings.filters), warnings.showwarning

    def show(message: Any, category: Any, filename: str, lineno: int, *more: Any) -> None:
        if not issubclass(category, PricingWarning):
            shown(message, category, filename, lineno, *more)
        elif str(message) not in found:
            found.append(str(message))
            with warnings.catch_warnings():
                warnings.filters, warnings.showwarning = list(filters), shown
                warnings.warn_explicit(message, category, filename, lineno)

    token = _collected.set(found)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", PricingWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield found
    finally:
        _collected.reset(token)


def withholding() -> AbstractContextManager[list[str]]:
    """Yield a list that takes what would have been said."""
    return _diverting(_withheld)


def deferring() -> AbstractContextManager[list[str]]:
    """Yield a list that takes this thread's warnings. Python's filters serve all threads alike."""
    return _diverting(_deferred)


def unwarned() -> AbstractContextManager[object]:
    """Warn of nothing, in work whose warnings another fit gives."""
    if _deferred.get() is not None:
        return deferring()
    return warnings.catch_warnings(action="ignore", category=PricingWarning)


@contextmanager
def silenced() -> Iterator[None]:
    """Say nothing and warn of nothing, in work that is done again aloud or already was."""
    with withholding(), unwarned():
        yield


@contextmanager
def _diverting(variable: ContextVar[list[str] | None]) -> Iterator[list[str]]:
    texts: list[str] = []
    token = variable.set(texts)
    try:
        yield texts
    finally:
        variable.reset(token)


@contextmanager
def track(description: str, total: int) -> Iterator[Callable[..., None]]:
    """Yield `advance(steps=1)`, which shows how much of `total` is done."""
    view = _cell if _in_notebook() else _bar if sys.stderr.isatty() else _lines
    with (view if _withheld.get() is None else _lines)(description, total) as advance:
        yield advance


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def _cell(description: str, total: int) -> Iterator[Callable[..., None]]:
    """Plain HTML, which needs no widgets and stays in the saved notebook."""
    display, start, done = sys.modules["IPython"].display.display, time.monotonic(), 0

    def bar() -> dict[str, str]:
        text = f"{description}: {done}/{total} in {time.monotonic() - start:.0f} s"
        tag = f'<progress value="{done}" max="{total}"></progress>'
        return {"text/html": f"{tag} {html.escape(text)}", "text/plain": text}

    handle = display(bar(), raw=True, display_id=True)

    def advance(steps: int = 1) -> None:
        nonlocal done
        done += steps
        handle.update(bar(), raw=True)

    yield advance


@contextmanager
def _bar(description: str, total: int) -> Iterator[Callable[..., None]]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
    ) as bars:
        bar = bars.add_task(description, total=total)
        yield lambda steps=1: bars.advance(bar, steps)


@contextmanager
def _lines(description: str, total: int) -> Iterator[Callable[..., None]]:
    start = last = time.monotonic()
    done = 0

    def advance(steps: int = 1) -> None:
        nonlocal done, last
        done += steps
        now = time.monotonic()
        if done >= total or now - last > _SECONDS_BETWEEN_LINES:
            last = now
            say(f"{description}: {done}/{total} in {now - start:.0f} s")

    yield advance
