import textwrap
from pathlib import Path
from typing import Annotated

import typer

from mlpricing.cli.options import TrackingUri
from mlpricing.cli.serving_options import DataSettings, Formats, Model

_BREACHES_SHOWN = 20
_WIDTH = 100


def monitor(
    model: Model,
    file: Annotated[
        list[str], typer.Argument(help="Newer rows, laid out like the model's own, or PERIOD=FILE.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output folder.")],
    fail_on_breach: Annotated[
        bool, typer.Option("--fail-on-breach", help="Exit 1 on a breach, for schedulers.")
    ] = False,
    false_alarms: Annotated[
        float, typer.Option(metavar="SHARE", help="The chance of any breach if nothing changed.")
    ] = 0.05,
    tolerance: Annotated[
        float, typer.Option(metavar="SHARE", help="A gap to accept however certain it is.")
    ] = 0.0,
    settings: DataSettings = None,
    formats: Formats = None,
    tracking_uri: TrackingUri = None,
) -> None:
    """Compare actual with expected claims and cost on newer rows, and measure drift."""
    from mlpricing.cli.terminal import table_text
    from mlpricing.commands import monitor as task
    from mlpricing.config.reading import parse_format
    from mlpricing.errors import RunError
    from mlpricing.evaluation.production.monitoring import overall

    result = task.monitor(
        model,
        file,
        out,
        settings or (),
        false_alarms=false_alarms,
        tolerance=tolerance,
        format=parse_format(formats),
        tracking_uri=tracking_uri,
    )
    whole = overall(result.actual_expected)
    count = len(result.breaches)
    found = "1 breach" if count == 1 else f"{count} breaches"
    print(f"\n{table_text(whole[['measure', 'actual', 'expected', 'ratio', 'lower', 'upper']])}\n")
    print("\n  ".join([textwrap.fill(result.answer, _WIDTH), *result.breaches[:_BREACHES_SHOWN]]))
    if count > _BREACHES_SHOWN:
        print(f"  and {count - _BREACHES_SHOWN} smaller ones")
    if len(result.changes):
        changes = result.changes.drop(columns="treatment").head(_BREACHES_SHOWN)
        print(f"\nSince training:\n{table_text(changes)}")
    print(f"\nReport: {out / 'report.html'}", flush=True)
    if count and fail_on_breach:
        raise RunError(f"{found}, and --fail-on-breach is set")
