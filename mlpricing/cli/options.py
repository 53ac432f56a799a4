"""Options that several commands share."""

from typing import Annotated

import typer

TrackingUri = Annotated[
    str | None,
    typer.Option(
        metavar="URI", help="The MLflow store. Default: MLFLOW_TRACKING_URI, else mlruns/mlflow.db."
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in tuning.trials=5."),
]
Memory = Annotated[
    str | None,
    typer.Option(metavar="SIZE", help="Spill to disk beyond this much memory, as in 4GB."),
]
