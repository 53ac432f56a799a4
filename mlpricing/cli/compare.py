from typing import TYPE_CHECKING, Annotated

import typer

from mlpricing.cli.options import TrackingUri
from mlpricing.cli.serving_options import Name

if TYPE_CHECKING:
    import pandas as pd


AsJson = Annotated[
    bool, typer.Option("--json", help="Print a JSON list with a record for each row.")
]


def compare(name: Name, as_json: AsJson = False, tracking_uri: TrackingUri = None) -> None:
    """Rank the models of all an experiment's runs, and show which share data and folds."""
    from mlpricing.cli.terminal import table_text
    from mlpricing.commands import compare as task

    table = task.compare(name, tracking_uri=tracking_uri)
    if as_json:
        print(records_json(table))
        return
    serving = table.pop("production")
    del table["model_id"]
    table["model"] = table["model"].mask(serving, table["model"] + " *")
    print(table_text(table.dropna(axis=1, how="all").rename(columns={"run_id": "run"})))
    if table["folds"].nunique() == table["data"].nunique() == 1:
        print("\nAll were scored on the same data and folds.")
    else:
        print("\nRuns with the same letter share those data or folds.")
    if serving.any():
        print("* is in production.")


def records_json(table: "pd.DataFrame") -> str:
    """Figures keep every digit, and one that does not exist is null."""
    import json
    import math

    finite = table.replace([math.inf, -math.inf], math.nan)
    records = finite.astype(object).where(finite.notna(), None).to_dict("records")
    return json.dumps(records, indent=2)
