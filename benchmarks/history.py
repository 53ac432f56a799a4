"""What `data.history` adds to `check`, on simulated members with three years and a claims file.

python benchmarks/history.py [--members N] [--no-claims-file] [--work FOLDER]
"""

import argparse
import sys
import tempfile
from pathlib import Path

from measure import measure

MLPRICING = [sys.executable, "-m", "mlpricing"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--members", type=int, default=2_000_000)
    parser.add_argument("--no-claims-file", action="store_true")
    parser.add_argument("--work", type=Path, help="keeps the simulated files for another time")
    options = parser.parse_args()
    form = ["--no-claims-file"] * options.no_claims_file
    for members in (options.members // 10, options.members):
        with tempfile.TemporaryDirectory() as scratch:
            files = (options.work or Path(scratch)).resolve() / "".join([f"years-{members}", *form])
            if not files.exists():
                size = ["--members", str(members), "--years", "3"]
                measure([*MLPRICING, "simulate", "--out", files, *size, *form])
            check = [*MLPRICING, "check", files / "experiment.yaml"]
            plain = measure(check, Path(scratch))
            full = measure([*check, "--set", "data.history=true"], Path(scratch))
        print(
            f"{members:>10,} members: {plain.seconds:5.1f} s and {plain.peak_mb:4.0f} MB; "
            f"with history {full.seconds:5.1f} s and {full.peak_mb:4.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    main()
