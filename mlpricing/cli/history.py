from typing import Annotated

import typer

from mlpricing.cli.compare import AsJson, records_json
from mlpricing.cli.options import TrackingUri
from mlpricing.cli.serving_options import Name


def history(
    name: Name,
    checks: Annotated[
        bool, typer.Option("--checks", help="Also show each promotion's checks.")
    ] = False,
    as_json: AsJson = False,
    tracking_uri: TrackingUri = None,
) -> None:
    """List the moves of production: who, when, which run, and the gate's result."""
    import textwrap

    from mlpricing.cli.terminal import table_text
    from mlpricing.commands import rollback as task

    moves = task.history(name, tracking_uri=tracking_uri)
    if as_json:
        print(records_json(moves))
        return
    if moves.empty:
        print(f"No model of {name} has been promoted yet.")
        return
    print(table_text(moves.drop(columns="checks").rename(columns={"run_id": "run"})))
    for move in moves[moves["action"] == "promote"].itertuples() if checks else ():
        print(f"\nVersion {move.version}\n{textwrap.indent(str(move.checks), '  ')}")
