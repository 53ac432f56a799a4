"""`mlpricing init`."""

from pathlib import Path
from typing import Annotated

import typer


def init(
    data: Annotated[
        list[str] | None,
        typer.Argument(help="The tables of people, cover and claims: files or a quoted glob."),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path(
        "experiment.yaml"
    ),
    claims: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="A table of claim lines. May be repeated."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--format", metavar="KEY=VALUE", help="Settles an ambiguity in the file."),
    ] = None,
    database: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Take the tables from this database. Default: all."),
    ] = None,
) -> None:
    """Write a starter experiment from a plan's tables, with the evidence for each guess."""
    from mlpricing.commands.init import write_starter
    from mlpricing.config.reading import parse_format

    to_do = write_starter(data or [], out, claims, parse_format(settings), database)
    typer.echo(out.read_text(encoding="utf-8"))
    typer.echo(f"Wrote {out}. Check its guesses, then: mlpricing run {out} --out results")
    for task in to_do:
        typer.echo(f"Before you run: {task}", err=True)
