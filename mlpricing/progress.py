"""What a task says while it works: bars in a terminal, plain lines in a log."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mlpricing.errors import PricingWarning, redact

_SECONDS_BETWEEN_LINES = 10


def say(text: str) -> None:
    print(redact(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    warnings.warn(redact(text), PricingWarning, stacklevel=2)


@contextmanager
def track(description: str, total: int) -> Iterator[Callable[..., None]]:
    """Yield `advance(steps=1)`, which shows how much of `total` is done."""
    with (_bar if sys.stderr.isatty() else _lines)(description, total) as advance:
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
