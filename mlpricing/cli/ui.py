from typing import Annotated

import typer

from mlpricing.cli.options import TrackingUri


def ui(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 5000,
    tracking_uri: TrackingUri = None,
) -> None:
    """Open MLflow on this machine, to compare runs in a browser."""
    from mlpricing.tracking.ui import serve_ui

    serve_ui(tracking_uri, port)
