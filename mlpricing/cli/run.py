import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from mlpricing.cli.options import Memory, Settings, TrackingUri

_MOST_LINES = 40


def run(
    file: Annotated[
        str, typer.Argument(help="The experiment, in YAML; or runs:/RUN_ID, to run that one again.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The output folder. Default: out/NAME.")
    ] = None,
    settings: Settings = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Fits at once. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the trials on this Dask cluster.")
    ] = None,
    memory: Memory = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue a run, or fit only what has changed since.")
    ] = False,
    tracking_uri: TrackingUri = None,
) -> None:
    """Run an experiment or a grid: tune and rank its models, and log them to MLflow."""
    from mlpricing.cli.terminal import table_text
    from mlpricing.commands import run as task
    from mlpricing.errors import redact
    from mlpricing.report.notebook import main_columns

    result = task.run(
        file,
        out,
        settings or (),
        tracking_uri=tracking_uri,
        workers=workers,
        scheduler=scheduler,
        memory=memory,
        resume=resume,
    )
    shown = main_columns(result.leaderboard, result.headline, result.swept)
    folder = result.folder
    folder = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    uri = redact(result.tracking_uri)
    if uri.startswith("http"):
        where = result.url
    else:
        where = f"{_program()} ui {shlex.quote(result.name)}"
        if tracking_uri:
            where += f" --tracking-uri {shlex.quote(uri)}"
        where += f"\n        then {result.url}"
    table = table_text(shown.head(_MOST_LINES))
    if len(shown) > _MOST_LINES:
        table += f"\n... and {len(shown) - _MOST_LINES:,} more in leaderboard.csv"
    report = folder / "report.html"
    output = f"Report: {report}" if report.exists() else f"Output: {folder}"
    print(f"\n{table}\n\n{output}\nMLflow: {where}")


def _program() -> str:
    """This command as the user can type it, also from an environment that is not activated."""
    import shutil
    import sys

    script = Path(sys.argv[0])
    if shutil.which("mlpricing") or script.stem != "mlpricing":
        return "mlpricing"
    return shlex.quote(min(os.path.relpath(script), str(script), key=len))
