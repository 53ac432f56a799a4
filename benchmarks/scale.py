"""A sweep of 22 million simulated members, beside the same sweep of a tenth as many.

python benchmarks/scale.py [--members N] [--only parquet csv claims-file] [--work FOLDER]
    [--baseline CHECKOUT]
"""

import argparse
import os
import tempfile
from pathlib import Path

from measure import measure, python_of

FORMS = {"parquet": ["--no-claims-file"], "csv": ["--no-claims-file", "--csv"], "claims-file": []}
MLPRICING = ["-m", "mlpricing"]
SWEEP = ["--set", "models=[glm, cart, gbm]", "--set", "tuning.trials=25"]


def sweep(name: str, prefix: list[str], experiment: Path) -> tuple[float, float]:
    """Print what one sweep took, and return its wall and processor seconds."""
    store, before = ["--tracking-uri", "sqlite:///mlflow.db"], sum(os.times()[2:4])
    with tempfile.TemporaryDirectory() as scratch:
        used = measure([*prefix, *MLPRICING, "run", experiment, *SWEEP, *store], Path(scratch))
    busy = sum(os.times()[2:4]) - before
    print(f"{name:46} {used.seconds:6.1f} s {busy:6.1f} CPU s {used.peak_mb:6.0f} MB", flush=True)
    return used.seconds, busy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--members", type=int, default=22_000_000)
    parser.add_argument("--only", nargs="+", choices=list(FORMS), default=list(FORMS))
    parser.add_argument("--work", type=Path, help="keeps the simulated files for another time")
    parser.add_argument("--baseline", type=Path, help="a checkout of another version to run too")
    options = parser.parse_args()
    versions: dict[str, list[str]] = {"this version": python_of()}
    if options.baseline:
        versions["baseline"] = python_of(options.baseline)
    for form in options.only:
        times: dict[str, list[tuple[float, float]]] = {version: [] for version in versions}
        for members in (options.members // 10, options.members):
            with tempfile.TemporaryDirectory() as scratch:
                files = (options.work or Path(scratch)).resolve() / f"{form}-{members}"
                if not files.exists():
                    size = ["--members", str(members), "--years", "1"]
                    words = ["simulate", "--out", files, *size, *FORMS[form]]
                    measure([*python_of(), *MLPRICING, *words])
                for version, prefix in versions.items():
                    name = f"{form}, {members:,} members, {version}"
                    times[version].append(sweep(name, prefix, files / "experiment.yaml"))
        for version, (few, many) in times.items():
            wall, busy = many[0] - few[0], many[1] - few[1]
            print(f"{form}, {version}: ten times the members add {wall:.1f} s, {busy:.1f} CPU s")


if __name__ == "__main__":
    main()
