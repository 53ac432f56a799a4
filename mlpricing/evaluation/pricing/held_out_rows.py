"""Each row with its price from a fit that had not seen it, in batches of whole members."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlpricing.data.training.cells import Cells
from mlpricing.data.training.rows import Rows
from mlpricing.errors import RunError
from mlpricing.models.sample import Sample
from mlpricing.scoring.forms.rates import Rates

# A model's held-out cells and their prices: a pair for each fold, or one for the test rows.
HeldPrices = Sequence[tuple[Sample, Rates]]

# Few enough to stay small beside the cells, and enough to hide Python's cost for each batch.
_BATCH_ROWS = 250_000


@dataclass(frozen=True, kw_only=True)
class HeldOutBatch:
    """Held-out rows. Their amounts are weighted, and summed over the benefits."""

    # Hashes of the row's member and of its `Rows.unit`. Rows in order are sorted by the second.
    member: np.ndarray
    unit: np.ndarray
    # The place of the row's fold among the pairs of `HeldPrices`, and of its cell among the cells.
    fold: np.ndarray
    cell: np.ndarray
    exposure: np.ndarray
    claims: np.ndarray
    cost: np.ndarray
    # By label, the price of each row.
    prices: Mapping[str, np.ndarray]
    columns: Mapping[str, np.ndarray]


def priced_batches(
    sides: Sequence[tuple[Rows, Mapping[str, HeldPrices]]],
    columns: Mapping[str, str] | None = None,
    part: str = "premium",
    in_order: bool = True,
) -> Iterator[HeldOutBatch]:
    """Join rows to the prices, by label, of the cells that they were collapsed to.

    A side is the training or the test rows. `part` chooses the premium, the frequency or the
    severity, and `columns` has SQL for further values. Rows that no fold holds out are left out.
    Unless they are `in_order`, a member may be in several batches. No other query may run between
    two batches.
    """
    tables = [_by_part(prices, part) for _, prices in sides]
    fold_of_part = np.concatenate([folds for folds, _ in tables])
    by_part = {label: np.concatenate([own[label] for _, own in tables]) for label in sides[0][1]}
    collapsed = [(rows, next(iter(prices.values()))[0][0].cells) for rows, prices in sides]
    cell_of_part = np.concatenate([cells.cell_of_part for _, cells in collapsed])

    rows = sides[0][0]
    amounts = {"exposure": "exposure", "claims": rows.total("claims"), "cost": rows.total("cost")}
    values = {name: f"({rows.weigh(sql)})::DOUBLE" for name, sql in amounts.items()}
    values |= {f"column {name}": sql for name, sql in (columns or {}).items()}
    for batch in row_batches(collapsed, values, in_order):
        held_out = fold_of_part[batch["part"]] >= 0
        if not held_out.any():
            continue
        kept = {name: values[held_out] for name, values in batch.items()}
        yield HeldOutBatch(
            member=kept["member"],
            unit=kept["unit"],
            fold=fold_of_part[kept["part"]],
            cell=cell_of_part[kept["part"]],
            exposure=kept["exposure"],
            claims=kept["claims"],
            cost=kept["cost"],
            prices={label: own[kept["part"]] for label, own in by_part.items()},
            columns={name: kept[f"column {name}"] for name in columns or {}},
        )


def _by_part(
    prices: Mapping[str, HeldPrices], name: str
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give each part of the cells the fold that holds it out, or -1, and each model's price."""
    samples = [sample for sample, _ in next(iter(prices.values()))]
    folds = np.full(len(samples[0].cells.cell_of_part), -1)
    found = {label: np.full(len(folds), np.nan) for label in prices}
    for fold, sample in enumerate(samples):
        places = sample.places_of_parts()
        inside = places >= 0
        folds[inside] = fold
        for label, held in prices.items():
            found[label][inside] = held[fold][1].part(name)[places[inside]]
    return folds, found


def row_batches(
    sides: Sequence[tuple[Rows, Cells]], values: Mapping[str, str], in_order: bool = True
) -> Iterator[dict[str, np.ndarray]]:
    """Yield each row's `unit`, `member`, `part` of all the sides' cells, and `values` from SQL.

    With `in_order`, units stay whole, and sums over the rows do not depend on the threads.
    """
    selections = []
    digests = []
    for side, (rows, cells) in enumerate(sides):
        assert cells.costly is not None
        # The sides may have cells of equal values.
        digest = f"xor({cells.costly.digest}, {side}::UBIGINT)"
        digests.append(cells.costly.digests.astype(np.uint64) ^ np.uint64(side))
        selection = [rows.unit, "key", digest, *values.values()]
        named = ", ".join(f"{sql} AS value_{at}" for at, sql in enumerate(selection))
        selections.append(f"SELECT {named} FROM {rows.source}")
    parts = pd.Index(np.concatenate(digests))
    query = " UNION ALL ".join(selections)
    if in_order:
        query = f"FROM ({query}) ORDER BY ALL"
    waiting: dict[str, np.ndarray] = {}
    for read in sides[0][0].connection.sql(query).to_arrow_reader(_BATCH_ROWS):
        arrays = (column.to_numpy(zero_copy_only=False) for column in read.columns)
        batch = dict(zip(["unit", "member", "part", *values], arrays, strict=True))
        batch["part"] = parts.get_indexer(batch["part"])
        if (batch["part"] < 0).any():
            raise RunError("some rows are in none of the cells that they were collapsed to")
        if not in_order:
            yield batch
            continue
        if waiting:
            batch = {name: np.concatenate([waiting[name], own]) for name, own in batch.items()}
        # The last unit may go on in the next batch.
        end = np.searchsorted(batch["unit"], batch["unit"][-1])
        waiting = {name: own[end:] for name, own in batch.items()}
        if end:
            yield {name: own[:end] for name, own in batch.items()}
    if waiting:
        yield waiting
