"""Pricing rows with a saved model."""

import datetime
import os
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.reading.batches import Batch, read_batches
from mlpricing.data.reading.opening import Readable
from mlpricing.data.reading.table import column_names
from mlpricing.errors import InputError
from mlpricing.models.saved import load_pricing, load_saved
from mlpricing.progress import say
from mlpricing.scoring.frames import headers_of
from mlpricing.scoring.headers import Column, folded_name
from mlpricing.scoring.inputs import Inputs, by_cell, parse_day
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks.running.table_files import table_writer
from mlpricing.tracking.fetching import model_folder

if TYPE_CHECKING:
    from mlpricing.models.series.saved import SavedForecaster

ModelName = str | os.PathLike[str]

BATCH_ROWS = 250_000


def load_model(
    model: ModelName, *, tracking_uri: str | None = None
) -> "PricingModel | SavedForecaster":
    """The model in a run's models/LABEL folder, or at a URI such as models:/NAME@production.

    A pricing model has `predict(members)`, and a forecaster has `forecast(horizon)`.
    """
    with model_folder(model, tracking_uri) as folder:
        return load_saved(folder)


def quote(
    model: ModelName | PricingModel,
    members: Readable,
    out: str | os.PathLike[str] | None = None,
    *,
    prefix: str = "",
    on: datetime.date | str | None = None,
    explain: bool = False,
    format: Mapping[str, Any] | ReadOptions | None = None,
    tracking_uri: str | None = None,
) -> pd.DataFrame | Path:
    """The members' columns and rows in order, then their prices per unit of exposure.

    With `out`, a CSV or Parquet file, the rows are streamed to it and its path is returned.
    `on` is the day on which ages are taken from birth dates.
    """
    day = parse_day(on, "--on")
    write = None if out is None else table_writer(Path(out))
    if not isinstance(model, PricingModel):
        with model_folder(model, tracking_uri) as folder:
            model = load_pricing(folder)
    options = read_options(format)
    inputs = Inputs.of(model, _headers(model, members, options), day)
    added = partial(_added, inputs, prefix, explain)
    if isinstance(members, pd.DataFrame) and write is None:
        prices = added(inputs.read(members, options), map(str, members.columns), 0)
        inputs.warn_of_surprises()
        # From one array, which is quicker than from several and shows in a single quote.
        block = pd.DataFrame(np.array([*prices.values()]).T, members.index, [*prices], copy=False)
        return pd.concat([members, block], axis=1)
    for_csv = out is not None and not str(out).lower().endswith(".parquet")
    read = partial(read_batches, members, options=options, batch_rows=BATCH_ROWS, for_csv=for_csv)
    with closing(_quote_batches(inputs, read, added)) as rows:
        if write is None:
            return pa.concat_tables(rows).to_pandas()
        count = write(rows)
    say(f"Priced {count:,} {'row' if count == 1 else 'rows'}: {out}")
    return Path(str(out))


def _quote_batches(
    inputs: Inputs,
    read: Callable[[Mapping[str, Column]], Iterable[Batch]],
    added: Callable[[Mapping[str, Any], Iterable[str], int], dict[str, np.ndarray]],
) -> Generator[pa.Table, None, None]:
    for name, day in inputs.days.items():
        say(f"{name} is taken from {inputs.columns[name].name} on {day}")
    aliases = {name: f"input_{position}" for position, name in enumerate(inputs.columns)}
    columns: dict[str, Column] = {aliases[name]: own for name, own in inputs.columns.items()}
    done = 0
    for table, values in read(columns):
        given = {name: values[alias].array for name, alias in aliases.items()}
        prices = added(given, table.column_names, done)
        done += len(table)
        yield pa.table([*table.columns, *prices.values()], [*table.column_names, *prices])
    inputs.warn_of_surprises()


def _headers(model: PricingModel, members: Readable, options: ReadOptions) -> list[str]:
    """Only an age can come from either of two columns, so only then is the file opened twice."""
    if not model.births:
        return []
    if isinstance(members, pd.DataFrame):
        return headers_of(members)
    return column_names(members, options, key="--format")


def _added(
    inputs: Inputs,
    prefix: str,
    explain: bool,
    values: Mapping[str, Any],
    headers: Iterable[str],
    rows_before: int,
) -> dict[str, np.ndarray]:
    model, encoded = inputs.model, inputs.encode(values, rows_before)
    columns = by_cell(model.price, *encoded)
    if explain:
        from mlpricing.scoring import trace

        columns |= by_cell(partial(trace.explain, model), *encoded)
    added = {f"{prefix}{name}": values for name, values in columns.items()}
    ours = set(map(folded_name, added))
    if taken := [header for header in headers if folded_name(header) in ours]:
        raise InputError(
            f"the members already have {', '.join(map(repr, taken))}, which a quote adds. "
            f"Name the added columns apart, as with --prefix new_{prefix}"
        )
    return added
