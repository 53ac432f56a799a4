"""The `mlpricing` command, and its exit status: 0 done, 2 bad input, 130 Ctrl-C, 1 all else."""

import atexit
import errno
import gc
import io
import signal
import sys
import traceback
import warnings
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer

from mlpricing import __version__
from mlpricing.errors import InputError, PricingWarning, RunError, redact, was_interrupted

COMMANDS = (
    "run",
    "check",
    "init",
    "simulate",
    "quote",
    "compare",
    "promote",
    "rollback",
    "history",
    "monitor",
    "ui",
)
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_INTERRUPTED = 128 + signal.SIGINT

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mlpricing {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Tuned, tracked and compared pricing models for health insurance."""


for _name in COMMANDS:
    app.command()(getattr(import_module(f"mlpricing.cli.{_name}"), _name))


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.showwarning = _show_warning
    # A pipe on Windows has a legacy encoding, which lacks most letters that a level may have.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Imports make a million lasting objects, which Python would search for garbage again and
    # again, and once more on leaving.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        app(prog_name="mlpricing")
    except SystemExit as stop:
        # Typer turns Ctrl-C into this status.
        if stop.code == _INTERRUPTED:
            _stop(_INTERRUPTED, "interrupted")
        raise
    except KeyboardInterrupt:
        _stop(_INTERRUPTED, "interrupted")
    except Exception as error:
        if was_interrupted(error):
            _stop(_INTERRUPTED, "interrupted")
        if isinstance(error, InputError | RunError):
            _stop(2 if isinstance(error, InputError) else 1, error)
        _stop(1, _cause(error) or f"an unexpected fault\n{traceback.format_exc()}")


def _cause(error: Exception) -> str | None:
    """One line for a failure of the machine, where a traceback would not help."""
    # Told by name, since importing DuckDB or loky for their errors would slow every command.
    kind, first_line = type(error).__name__, str(error).partition("\n")[0]
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT) or "No space left" in str(
        error
    ):
        return f"the disk is full, and earlier results are as they were: {first_line}"
    if isinstance(error, MemoryError) or kind == "OutOfMemoryException":
        return f"out of memory. Raise --memory, or add --set sample=0.1: {first_line}"
    if kind == "TerminatedWorkerError":
        return "a worker process was killed, perhaps for memory. Try --workers 1 and --resume."
    return first_line if isinstance(error, OSError) or kind == "IOException" else None


def _show_warning(
    message: Warning | str, category: type[Warning], *place: Any, **more: Any
) -> None:
    kind = "" if issubclass(category, PricingWarning) else f"{category.__name__}: "
    print(redact(f"Warning: {kind}{message}"), file=sys.stderr)


def _stop(status: int, message: object) -> NoReturn:
    print(redact(f"Error: {message}"), file=sys.stderr)
    sys.exit(status)
