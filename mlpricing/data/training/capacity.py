"""What a sweep will take in memory, said before it starts."""

import math
from collections.abc import Sequence

from mlpricing.data.training.cells import cell_keys, identical_row_keys
from mlpricing.data.training.folds import Folds
from mlpricing.data.training.rows import Rows
from mlpricing.errors import UnusableRows
from mlpricing.progress import say
from mlpricing.scoring.factors import Factor

# With fewer training rows that have claims and cost, a benefit is priced flat.
FEWEST_CLAIM_ROWS = 5
_WORTH_SAYING = 10**9


def check_capacity(
    rows: Rows, factors: Sequence[Factor], folds: Folds, needs_rows: Sequence[str], budget: int
) -> None:
    """Say when the cells are many, and refuse when one process cannot hold them in `budget` bytes.

    `needs_rows` labels the models for which only identical rows may be pooled.
    """
    # A part holds its sums. A cell is copied into each fold, and into that fold's design.
    part_bytes = 8 * 2 * (14 * len(rows.benefits) + len(factors))
    cell_bytes = 8 * ((folds.count + 1) * (len(factors) + 14) + 16 * len(factors))
    count = rows.one("count(*)")[0]
    if count * (part_bytes + cell_bytes) < min(budget, _WORTH_SAYING):
        return
    keys = [*cell_keys(rows, factors).values(), "insured_value"]
    cell = f"hash({', '.join(keys + (identical_row_keys(rows) if needs_rows else []))})"
    cells = min(count, rows.one(f"approx_count_distinct({cell})")[0])
    needed = min(count, cells * folds.count**2) * part_bytes + cells * cell_bytes
    if needed < min(budget, _WORTH_SAYING):
        return
    why = f"{', '.join(needs_rows)} needs rows" if needs_rows else "the factors are fine-grained"
    share = min(0.5, 0.8 * min(budget, 2 * _WORTH_SAYING) / needed)
    share = round(share, 1 - math.floor(math.log10(share)))
    finding = (
        f"Since {why}, the {count:,} training rows make about {cells:,} cells, which take about "
        f"{needed / 1e9:.1f} GB in each process"
    )
    offer = f"For a seeded sample of the members, add --set sample={share:g}."
    if needed > budget:
        raise UnusableRows(f"{finding}, and {budget / 1e9:.1f} GB is allowed (--memory). {offer}")
    say(f"{finding}. {offer}")
