"""`mlpricing check`."""

from pathlib import Path
from typing import Annotated

import typer

from mlpricing.cli.options import Memory, Settings


def check(
    file: Annotated[Path, typer.Argument(help="The experiment, in YAML.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The output folder. Default: out/NAME-check.")
    ] = None,
    settings: Settings = None,
    memory: Memory = None,
) -> None:
    """Read and check an experiment's data, and fit nothing."""
    from mlpricing.commands import check as task

    task.check(file, out, settings or (), memory=memory)
