"""`mlpricing simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from mlpricing.errors import InputError


def simulate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")] = Path(
        "simulated"
    ),
    members: Annotated[int, typer.Option(help="How many members.")] = 100_000,
    years: Annotated[int, typer.Option(help="How many years; a member has a row in each.")] = 1,
    first_year: Annotated[int, typer.Option(help="The first of those years.")] = 2020,
    trend: Annotated[float, typer.Option(help="The yearly growth of severity.")] = 0.05,
    shock: Annotated[
        list[str] | None,
        typer.Option(metavar="YEAR=EFFECT", help="A change of frequency, as in 2020=-0.12."),
    ] = None,
    delay: Annotated[
        float,
        typer.Option(
            metavar="MONTHS", help="The mean delay to payment. Unpaid claims are left out."
        ),
    ] = 0.0,
    diagnoses: Annotated[
        bool, typer.Option("--diagnoses", help="Give each claim a diagnosis code.")
    ] = False,
    employers: Annotated[
        bool, typer.Option("--employers", help="Give each member an employer, with its own risk.")
    ] = False,
    in_force: Annotated[
        bool, typer.Option("--in-force", help="Give each row the premium of an old tariff.")
    ] = False,
    seed: Annotated[int, typer.Option(help="The same seed gives the same portfolio.")] = 0,
    csv: Annotated[bool, typer.Option("--csv", help="Write CSV, and not Parquet.")] = False,
    claims_file: Annotated[
        bool, typer.Option(help="Write dated claim lines, or claims and cost on the member rows.")
    ] = True,
) -> None:
    """Write a simulated portfolio with known truth, and an experiment that prices it."""
    from mlpricing.commands import simulate as command

    truth = command.simulate(
        out,
        members=members,
        years=years,
        first_year=first_year,
        trend=trend,
        shock=_effects(shock or []),
        delay=delay,
        diagnoses=diagnoses,
        employers=employers,
        in_force=in_force,
        seed=seed,
        csv=csv,
        claims_file=claims_file,
    )
    written = truth["written"]
    typer.echo(
        f"Simulated {members:,} members: {written['rows']:,} rows, {written['claims']:,} claims, "
        f"cost {written['cost']:,.2f}.\nThe true rates are in {out / 'truth.csv'}.\n"
        f"Next: mlpricing run {out / 'experiment.yaml'} --out results"
    )


def _effects(shocks: list[str]) -> dict[int, float]:
    effects = {}
    for shock in shocks:
        year, _, effect = shock.partition("=")
        try:
            effects[int(year)] = float(effect)
        except ValueError:
            raise InputError(f"--shock {shock}: expected YEAR=EFFECT, as in 2020=-0.12") from None
    return effects
