"""Write a simulated portfolio, its truth, and an experiment that prices it."""

import json
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from mlpricing.data import simulation as model
from mlpricing.data.simulation import Simulation
from mlpricing.progress import track
from mlpricing.tasks.running.output import staged_folder, write_csv

_LABEL = "Simulated by mlpricing. It describes no real person."
# Ids and amounts seldom repeat, and trying a dictionary on them doubles the time to write.
_REPEATING = ["year", "region", "age", "sex", "exposure", "claims", "date"]


def write_simulation(
    simulation: Simulation, out: Path, *, csv: bool = False, claims_file: bool = True
) -> dict[str, Any]:
    """Fill the folder `out`, and return the content of its truth.json."""
    suffix = "csv" if csv else "parquet"
    with staged_folder(out) as folder:
        truth = {
            "note": _LABEL,
            **asdict(simulation),
            "negative_binomial_size": model.FRAILTY_SHAPE,
            "severity_frailty_power": model.FRAILTY_POWER,
            "amount_gamma_shape": model.AMOUNT_SHAPE,
            "written": _write_tables(simulation, folder, suffix, claims_file),
        }
        (folder / "truth.json").write_text(json.dumps(truth, indent=2) + "\n", encoding="utf-8")
        write_csv(model.true_rates(simulation), folder / "truth.csv")
        experiment = _experiment(simulation, suffix, claims_file)
        (folder / "experiment.yaml").write_text(experiment, encoding="utf-8")
    return truth


def _write_tables(
    simulation: Simulation, folder: Path, suffix: str, claims_file: bool
) -> dict[str, float]:
    rows = claims = cents = 0
    exposure = 0.0
    writers: dict[str, Any] = {}
    total = simulation.members * simulation.years
    with ExitStack() as stack, track("Simulating member-years", total) as advance:
        for chunk in model.simulate_chunks(simulation):
            tables = {"members": chunk.members}
            if claims_file:
                members = chunk.members.drop_columns(["claims", "cost"])
                tables = {"members": members, "claims": chunk.claims}
            for name, table in tables.items():
                if name not in writers:
                    writer = _open_writer(folder / f"{name}.{suffix}", table.schema)
                    writers[name] = stack.enter_context(writer)
                writers[name].write_table(table)
            rows += len(chunk.members)
            claims += len(chunk.claims)
            cents += round(100 * chunk.claims["cost"].to_numpy().sum())
            exposure += chunk.members["exposure"].to_numpy().sum()
            advance(len(chunk.members))
    return {"rows": rows, "exposure": round(exposure, 6), "claims": claims, "cost": cents / 100}


def _open_writer(path: Path, schema: pa.Schema) -> Any:
    if path.suffix == ".csv":
        plain = pyarrow.csv.WriteOptions(quoting_style="none", quoting_header="none")
        return pyarrow.csv.CSVWriter(path, schema, write_options=plain)
    return pq.ParquetWriter(path, schema.with_metadata({"note": _LABEL}), use_dictionary=_REPEATING)


def _experiment(simulation: Simulation, suffix: str, claims_file: bool) -> str:
    outcomes = (
        [f"  claims_file: {{path: claims.{suffix}, cost: cost, date: date}}"]
        if claims_file
        else ["  claims: claims", "  cost: cost"]
    )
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
