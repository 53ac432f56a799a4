from pathlib import Path
from typing import Annotated

import typer

from mlpricing.cli.options import TrackingUri
from mlpricing.cli.serving_options import Formats, Model


def quote(
    model: Model,
    members: Annotated[list[str], typer.Argument(help="The rows to price: files or a glob.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv, .csv.gz or .parquet file.")],
    prefix: Annotated[
        str, typer.Option(metavar="TEXT", help="Put this before the name of each added column.")
    ] = "",
    on: Annotated[
        str | None, typer.Option(metavar="DATE", help="Take ages from birth dates on this day.")
    ] = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Add the multipliers that make up each price.")
    ] = False,
    quantiles: Annotated[
        str | None,
        typer.Option(metavar="0.5,0.95", help="Add these quantiles of each member's yearly cost."),
    ] = None,
    above: Annotated[
        str | None,
        typer.Option(metavar="AMOUNTS", help="Add the chance that a member's year costs more."),
    ] = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Give a line for each value, with its total premiums."),
    ] = None,
    history: Annotated[
        Path | None,
        typer.Option(
            metavar="EXPERIMENT", help="Take the prior_ factors from this experiment's files."
        ),
    ] = None,
    formats: Formats = None,
    tracking_uri: TrackingUri = None,
) -> None:
    """Price the rows of a file with a saved model."""
    from mlpricing.commands import quote as task
    from mlpricing.config.reading import parse_format

    task.quote(
        model,
        members,
        out,
        prefix=prefix,
        on=on,
        explain=explain,
        quantiles=quantiles,
        above=above,
        by=by,
        history=history,
        format=parse_format(formats),
        tracking_uri=tracking_uri,
    )
