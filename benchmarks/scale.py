"""A sweep of 22 million simulated members, beside the same sweep of a tenth as many.

python benchmarks/scale.py [--members N] [--only parquet csv claims-file] [--work FOLDER]
"""

import argparse
import sys
import tempfile
from pathlib import Path

from measure import measure

FORMS = {"parquet": ["--no-claims-file"], "csv": ["--no-claims-file", "--csv"], "claims-file": []}
MLPRICING = [sys.executable, "-m", "mlpricing"]
SWEEP = ["--set", "models=[glm, cart, gbm]", "--set", "tuning.trials=25"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--members", type=int, default=22_000_000)
    parser.add_argument("--only", nargs="+", choices=list(FORMS), default=list(FORMS))
    parser.add_argument("--work", type=Path, help="keeps the simulated files for another time")
    options = parser.parse_args()
    for form in options.only:
        for members in (options.members // 10, options.members):
            with tempfile.TemporaryDirectory() as scratch:
                files = (options.work or Path(scratch)).resolve() / f"{form}-{members}"
                if not files.exists():
                    size = ["--members", str(members), "--years", "1"]
                    measure([*MLPRICING, "simulate", "--out", files, *size, *FORMS[form]])
                store = ["--tracking-uri", "sqlite:///mlflow.db"]
                command = [*MLPRICING, "run", files / "experiment.yaml", *SWEEP, *store]
                used = measure(command, Path(scratch))
            print(
                f"{form:12} {members:>11,} members {used.seconds:6.1f} s {used.peak_mb:6.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
