from typing import Annotated

import typer

from mlpricing.cli.options import TrackingUri


def ui(
    name: Annotated[
        str | None, typer.Argument(help="The experiment to show. Default: the one that ran last.")
    ] = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 5000,
    browser: Annotated[bool, typer.Option(help="Whether to open the link in a browser.")] = True,
    tracking_uri: TrackingUri = None,
) -> None:
    """Serve MLflow on this machine, and open the comparison of an experiment's models."""
    from mlpricing.tracking.ui import serve_ui

    serve_ui(name, tracking_uri, port, browser)
