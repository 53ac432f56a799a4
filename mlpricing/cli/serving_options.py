"""Arguments that the commands on saved models share."""

from typing import Annotated

import typer

Model = Annotated[
    str,
    typer.Argument(
        help="A DIR/models/LABEL folder, or a URI: models:/NAME@production, models:/m-ID."
    ),
]
Name = Annotated[str, typer.Argument(help="The experiment's name.")]
Formats = Annotated[
    list[str] | None,
    typer.Option(
        "--format", metavar="KEY=VALUE", help="Settle what the file leaves open, as in decimal=,"
    ),
]
DataSettings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change how the rows are read, as in data.claims_file.path=new_claims.csv.",
    ),
]
