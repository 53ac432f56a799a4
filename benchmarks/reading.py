"""What checking every value costs: the reader against an unchecked read of the same file.

    python benchmarks/reading.py --members 22000000

The members are simulated. Each step runs in a process of its own, imports included.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from measure import measure

KINDS = {
    "member": "text",
    "year": "period",
    "region": "text",
    "sex": "text",
    "age": "number",
    "exposure": "number",
    "claims": "number",
    "cost": "number",
}
FACTORS = ("region", "sex", "age")
CELLS = "SELECT region, sex, age, sum(exposure), sum(claims), sum(cost) FROM {} GROUP BY ALL"


def read_table(path: str) -> None:
    from mlpricing.data.database import connect
    from mlpricing.data.reading import table

    connection = connect()
    columns = {name: table.Column(name, kind) for name, kind in KINDS.items()}
    members = table.read_table(connection, path, columns, additive=True)
    connection.execute(CELLS.format(members.name)).fetchall()


def plain_duckdb(path: str) -> None:
    from mlpricing.data.database import connect, literal

    connection = connect()
    kind = "VIEW" if path.endswith(".parquet") else "TABLE"
    connection.execute(f"CREATE {kind} members AS FROM {literal(path)}")
    connection.execute(CELLS.format("members")).fetchall()


def plain_pandas(path: str) -> None:
    import pandas as pd

    members = pd.read_parquet(path) if path.endswith(".parquet") else pd.read_csv(path)
    members.groupby(list(FACTORS), observed=True)[["exposure", "claims", "cost"]].sum()


def read_batches(path: str) -> None:
    from mlpricing.data.reading import batches, table

    for _ in batches.read_batches(
        path, {name: table.Column(name, KINDS[name]) for name in FACTORS}
    ):
        pass


STEPS = {step.__name__: step for step in (read_table, plain_duckdb, plain_pandas, read_batches)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=2_200_000)
    parser.add_argument("--skip", nargs="*", default=[], choices=STEPS)
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.step:
        STEPS[arguments.step[0]](arguments.step[1])
        return
    print("| file | step | seconds | peak MB |\n| --- | --- | --- | --- |")
    for suffix, flags in (("parquet", []), ("csv", ["--csv"])):
        with tempfile.TemporaryDirectory() as folder:
            simulate = ["-m", "mlpricing", "simulate", "--no-claims-file", *flags, "--out", folder]
            commands = {"simulate": [*simulate, "--members", str(arguments.members)]}
            for name in (name for name in STEPS if name not in arguments.skip):
                commands[name] = [__file__, "--step", name, str(Path(folder, f"members.{suffix}"))]
            for name, command in commands.items():
                usage = measure([sys.executable, *command])
                print(
                    f"| {suffix} | {name} | {usage.seconds:.1f} | {usage.peak_mb:.0f} |", flush=True
                )


if __name__ == "__main__":
    main()
