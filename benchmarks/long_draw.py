"""Count the laws that break, and the warnings on sound data, over a long draw of experiments.

The generator and the laws are those of tests/laws. Each experiment meets `--each` of the laws, in
rotation.

    python benchmarks/long_draw.py [--experiments 500] [--each 12] [--first 1000] [--only LAW]
"""

import argparse
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from laws import draws, statements
from laws.product import Product


def outcomes(seeds: range, laws: list[Callable], each: int, minutes: float) -> Iterator[dict]:
    deadline = time.monotonic() + 60 * minutes
    for seed in seeds:
        if time.monotonic() > deadline:
            return
        drawn = draws.draw(seed)
        with tempfile.TemporaryDirectory() as folder:
            product = Product(folder)
            for turn in range(min(each, len(laws))):
                law = laws[(seed * each + turn) % len(laws)]
                yield attempt(law, product, drawn)
            yield attempt(no_warning, product, drawn)


def no_warning(product: Product, drawn: draws.Draw) -> None:
    """Check the first fit of a draw, which every law makes on sound data."""
    said = product.warnings[0] if product.warnings else []
    if drawn["loadings"] == "poisson":
        # That formula is too low for these members, so its warning is no false alarm.
        said = [text for text in said if "the poisson formula gives" not in text]
    assert not said, said


def attempt(law: Callable, product: Product, drawn: draws.Draw) -> dict[str, Any]:
    began = time.process_time()
    is_broken = False
    try:
        law(product, drawn)
    except Exception as error:
        is_broken = True
        text = " ".join(str(error).split())[:300]
        print(f"{law.__name__}: {drawn}\n    {type(error).__name__}: {text}", flush=True)
    seconds = time.process_time() - began
    return {"law": law.__name__, "tried": 1, "broken": is_broken, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=500)
    parser.add_argument("--each", type=int, default=len(statements.LAWS))
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--minutes", type=float, default=math.inf, help="draw no more after this")
    parser.add_argument("--only", nargs="*", default=[])
    given = parser.parse_args()
    laws = [law for law in statements.LAWS if not given.only or law.__name__ in given.only]
    with tempfile.TemporaryDirectory() as store:
        os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{store}/mlflow.db"
        seeds = range(given.first, given.first + given.experiments)
        found = pd.DataFrame(outcomes(seeds, laws, given.each, given.minutes))
    print(found.groupby("law", sort=False).sum().round(1).to_string())


if __name__ == "__main__":
    main()
