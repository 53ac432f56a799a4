from typing import TYPE_CHECKING, Annotated

import typer

from mlpricing.cli.options import TrackingUri
from mlpricing.cli.serving_options import DataSettings, Formats, Name
from mlpricing.errors import InputError, RunError

if TYPE_CHECKING:
    from mlpricing.commands.promote import Promotion
    from mlpricing.evaluation.production.impact import Impact

_CELLS_SHOWN = 8


def promote(
    name: Name,
    model: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="A label, or models:/m-ID. Default: the run's best."),
    ] = None,
    run_id: Annotated[
        str | None, typer.Option(metavar="ID", help="A sweep or one model. Default: the latest.")
    ] = None,
    variant: Annotated[
        str | None, typer.Option(metavar="NAME", help="A variant of a grid. Default: the best.")
    ] = None,
    data: Annotated[
        str | None, typer.Option(metavar="FILE", help="Rows that neither model was fitted on.")
    ] = None,
    settings: DataSettings = None,
    formats: Formats = None,
    max_change: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="How far the total premium may move. Default: 0.25."),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Move nothing, and exit 1 if the gate would refuse.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the impact and the checks, and move nothing.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Override the gate. The history records it.")
    ] = False,
    tracking_uri: TrackingUri = None,
) -> None:
    """Check a model, and make it the one at models:/NAME@production."""
    from mlpricing.commands import promote as task
    from mlpricing.config.reading import parse_format
    from mlpricing.production.gate import MAX_CHANGE

    if check and force:
        raise InputError("--check asks what the gate would say, and --force overrides it: give one")
    result = task.promote(
        name,
        model,
        run_id=run_id,
        variant=variant,
        data=data,
        overrides=settings or (),
        format=parse_format(formats),
        max_change=MAX_CHANGE if max_change is None else max_change,
        dry_run=dry_run or check,
        force=force,
        tracking_uri=tracking_uri,
        review=_show,
    )
    uri = f"models:/{name}@production"
    if result.version and result.version == result.previous:
        for each in result.checks:
            print(f"{each.name}: {each.detail}")
    if check and not result.passed:
        failed = ", ".join(each.name for each in result.checks if each.passed is False)
        raise RunError(f"the gate would refuse {result.model} ({failed}). Nothing moved.")
    if result.version is None:
        print(f"Dry run: nothing moved. The gate would {'pass' if result.passed else 'refuse'} it.")
    elif result.version == result.previous:
        print(f"{uri} is already {result.model} of that run, as version {result.version}.")
    else:
        how = ", forced" if force else ""
        print(f"{uri} is now version {result.version}: {result.model}{how}.")


def _show(result: "Promotion") -> None:
    from mlpricing.commands.promote import outcome

    print(f"Candidate:  {result.model}, run {result.run_id}")
    print(f"Production: {f'version {result.previous}' if result.previous else 'none yet'}\n")
    if result.impact:
        print(f"Impact on {result.impact_title}\n{_impact_text(result.impact)}\n")
    print("Gate")
    for check in result.checks:
        print(f"  {check.name:<8} {outcome(check):<8} {check.detail}")
    print(flush=True)


def _impact_text(impact: "Impact") -> str:
    import textwrap

    from mlpricing.cli.terminal import table_text

    (before, after), cells = impact.totals, impact.cells.head(_CELLS_SHOWN)
    spread = impact.spread
    lines = [
        f"Total premium: {before:,.0f} to {after:,.0f} ({after / before - 1:+.2%})",
        "Spread of price changes, by exposure:",
        "".join(f"{name:>9}" for name in spread),
        "".join(f"{change:>+9.1%}" for change in spread.values()),
        "Cells that move most:",
        table_text(cells.assign(change=[f"{change:+7.1%}" for change in cells["change"]])),
    ]
    return textwrap.indent("\n".join(lines), "  ")
