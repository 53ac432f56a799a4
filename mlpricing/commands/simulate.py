"""Write a simulated portfolio, its truth, and an experiment that prices it."""

import json
import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from mlpricing.data import simulation as model
from mlpricing.data.simulation import Simulation
from mlpricing.errors import InputError
from mlpricing.progress import track
from mlpricing.report.output import staged_folder, write_csv

_LABEL = "Simulated by mlpricing. It describes no real person."
# Ids and amounts seldom repeat, and trying a dictionary on them doubles the time to write.
_REPEATING = ["year", "region", "age", "sex", "exposure", "claims", "date", "paid", "diagnosis"]


def simulate(
    out: str | os.PathLike[str] = "simulated",
    *,
    members: int = 100_000,
    years: int = 1,
    first_year: int = 2020,
    trend: float = 0.05,
    shock: Mapping[int, float] | None = None,
    delay: float = 0.0,
    diagnoses: bool = False,
    employers: bool = False,
    in_force: bool = False,
    seed: int = 0,
    csv: bool = False,
    claims_file: bool = True,
) -> dict[str, Any]:
    """Write a simulated portfolio with known truth, and an experiment that prices it.

    Parameters
    ----------
    out : str or path, default "simulated"
        The folder to write. It gets the members, their claims, ``experiment.yaml``,
        ``truth.json``, and the true rates of every cell in ``truth.csv``.
    members : int, default 100000
        How many members.
    years : int, default 1
        How many years. A member has a row in each.
    first_year : int, default 2020
        The first of those years.
    trend : float, default 0.05
        The yearly growth of severity.
    shock : mapping of int to float, optional
        A change of frequency by year, as in ``{2020: -0.12}``.
    delay : float, default 0
        The mean number of months from care to payment. Claims that are unpaid at the end of the
        last year are left out of the file, and the experiment completes them.
    diagnoses : bool, default False
        Give each claim a diagnosis code. Over several years, the experiment then uses history.
    employers : bool, default False
        Give each member an ``employer`` of 5 to 600 members, with a lasting effect on frequency.
        ``employers.csv`` has the true effects.
    in_force : bool, default False
        Give each row ``premium_now``, the premium of an old tariff by age.
    seed : int, default 0
        The same seed gives the same portfolio.
    csv : bool, default False
        Write CSV, and not Parquet.
    claims_file : bool, default True
        Write dated claim lines. Otherwise claims and cost stand on the members' rows.

    Returns
    -------
    dict
        The content of ``truth.json``: the settings, the totals that were ``written``, and those
        still ``unpaid``.

    Raises
    ------
    InputError
        If a setting is out of range, or `out` holds files that mlpricing did not write.

    Examples
    --------
    >>> import mlpricing
    >>> truth = mlpricing.simulate("plan", members=500, years=2, delay=2)
    >>> truth["written"]["rows"]
    1000
    >>> truth["unpaid"]["claims"] > 0
    True
    """
    settings = Simulation(
        members=members,
        years=years,
        first_year=first_year,
        trend=trend,
        shock=dict(shock or {}),
        seed=seed,
        delay=delay,
        diagnoses=diagnoses,
        employers=employers,
        in_force=in_force,
    )
    return write_simulation(settings, Path(out), csv=csv, claims_file=claims_file)


def write_simulation(
    simulation: Simulation, out: Path, *, csv: bool = False, claims_file: bool = True
) -> dict[str, Any]:
    """Fill the folder `out`, and return the content of its truth.json."""
    suffix = "csv" if csv else "parquet"
    if (simulation.delay or simulation.diagnoses) and not claims_file:
        raise InputError("--delay and --diagnoses are of claim lines: drop --no-claims-file")
    with staged_folder(out) as folder:
        truth = {
            "note": _LABEL,
            **asdict(simulation),
            "negative_binomial_size": model.FRAILTY_SHAPE,
            "severity_frailty_power": model.FRAILTY_POWER,
            "amount_gamma_shape": model.AMOUNT_SHAPE,
            **_write_tables(simulation, folder, suffix, claims_file),
        }
        (folder / "truth.json").write_text(json.dumps(truth, indent=2) + "\n", encoding="utf-8")
        write_csv(model.true_rates(simulation), folder / "truth.csv")
        experiment = _experiment(simulation, suffix, claims_file)
        (folder / "experiment.yaml").write_text(experiment, encoding="utf-8")
    return truth


def _write_tables(
    simulation: Simulation, folder: Path, suffix: str, claims_file: bool
) -> dict[str, dict[str, float]]:
    rows = claims = cents = unpaid_claims = unpaid_cents = 0
    exposure = 0.0
    employers = []
    writers: dict[str, Any] = {}
    total = simulation.members * simulation.years
    with ExitStack() as stack, track("Simulating member-years", total) as advance:
        for chunk in model.simulate_chunks(simulation):
            tables, lines = {"members": chunk.members}, chunk.claims
            if simulation.delay:
                lines = lines.filter(pc.field("paid") <= simulation.last_day)
            if claims_file:
                members = chunk.members.drop_columns(["claims", "cost"])
                tables = {"members": members, "claims": lines}
            for name, table in tables.items():
                if name not in writers:
                    writer = _open_writer(folder / f"{name}.{suffix}", table.schema)
                    writers[name] = stack.enter_context(writer)
                writers[name].write_table(table)
            employers.append(chunk.employers)
            rows += len(chunk.members)
            claims += len(lines)
            cents += _cents(lines)
            unpaid_claims += len(chunk.claims) - len(lines)
            unpaid_cents += _cents(chunk.claims) - _cents(lines)
            exposure += chunk.members["exposure"].to_numpy().sum()
            advance(len(chunk.members))
    if simulation.employers:
        write_csv(model.true_employers(employers), folder / "employers.csv")
    exposure = round(float(exposure), 6)
    return {
        "written": {"rows": rows, "exposure": exposure, "claims": claims, "cost": cents / 100},
        "unpaid": {"claims": unpaid_claims, "cost": unpaid_cents / 100},
    }


def _cents(lines: pa.Table) -> int:
    return round(100 * lines["cost"].to_numpy().sum())


def _open_writer(path: Path, schema: pa.Schema) -> Any:
    if path.suffix == ".csv":
        plain = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
        return pyarrow.csv.CSVWriter(path, schema, write_options=plain)
    return pq.ParquetWriter(path, schema.with_metadata({"note": _LABEL}), use_dictionary=_REPEATING)


def _experiment(simulation: Simulation, suffix: str, claims_file: bool) -> str:
    paid = ""
    if simulation.delay:
        paid = f", paid: paid, as_of: {simulation.last_day}"
    outcomes = (
        [f"  claims_file: {{path: claims.{suffix}, cost: cost, date: date{paid}}}"]
        if claims_file
        else ["  claims: claims", "  cost: cost"]
    )
    if simulation.diagnoses and simulation.years > 1:
        outcomes.append("  history: {codes: {column: diagnosis, length: 3}}")
    levels = {year: round(100 * simulation.price_level(year), 8) for year in simulation.periods}
    lines = [
        f"# {_LABEL}",
        "# truth.csv has the true frequency, severity and pure premium of every cell.",
        "name: simulated",
        f"seed: {simulation.seed}",
        "data:",
        f"  path: members.{suffix}",
        "  member: member",
        "  period: year",
        "  exposure: exposure",
        *outcomes,
        *([f"  index: {levels}  # the true trend"] if simulation.years > 1 else []),
        "  factors:",
        "    region: categorical",
        "    age: numeric",
        "    sex: categorical",
        "tuning: {trials: 25}",
        "models: [glm, cart, gbm]",
    ]
    if simulation.shock:
        lines.append(f"shock: {{effects: {dict(simulation.shock)}}}  # the true effects")
    return "\n".join(lines) + "\n"
