"""Pricing rows with a saved model."""

import datetime
import os
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.reading.batches import read_batches
from mlpricing.data.reading.opening import Readable
from mlpricing.data.reading.table import column_names
from mlpricing.errors import InputError
from mlpricing.models.saved import load_pricing, load_saved
from mlpricing.progress import say
from mlpricing.scoring.factors import column_of
from mlpricing.scoring.headers import Column, bare_name, folded_name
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
    if isinstance(members, pd.DataFrame) and write is None:
        return _quote_frame(model, members, day, prefix, explain)
    with closing(
        _quote_batches(model, members, day, prefix, explain, read_options(format))
    ) as rows:
        if write is None:
            return pa.concat_tables(rows).to_pandas()
        count = write(rows)
    say(f"Priced {count:,} {'row' if count == 1 else 'rows'}: {out}")
    return Path(str(out))


def _quote_frame(
    model: PricingModel, members: pd.DataFrame, on: datetime.date | None, prefix: str, explain: bool
) -> pd.DataFrame:
    headers = [str(name) for name in members.columns]
    inputs = Inputs.of(model, lambda name: folded_name(name) in map(folded_name, headers), on, "on")
    values = {name: column_of(members, column.name) for name, column in inputs.columns.items()}
    added = _added(model, inputs.encode(values), headers, prefix, explain)
    inputs.warn_of_surprises()
    # From one array, which is quicker than from several and shows in a single quote.
    prices = pd.DataFrame(np.array([*added.values()]).T, members.index, [*added], copy=False)
    return pd.concat([members, prices], axis=1)


def _quote_batches(
    model: PricingModel,
    members: Readable,
    on: datetime.date | None,
    prefix: str,
    explain: bool,
    options: ReadOptions,
) -> Generator[pa.Table, None, None]:
    headers = set(map(bare_name, _headers(model, members, options)))
    inputs = Inputs.of(model, lambda name: bare_name(name) in headers, on, "--on")
    for name, day in inputs.days.items():
        say(f"{name} is taken from {inputs.columns[name].name} on {day}")
    aliases = {name: f"input_{position}" for position, name in enumerate(inputs.columns)}
    columns: dict[str, Column] = {aliases[name]: own for name, own in inputs.columns.items()}
    done = 0
    for table, values in read_batches(members, columns, options, BATCH_ROWS):
        encoded = inputs.encode({name: values[at].array for name, at in aliases.items()}, done)
        added = _added(model, encoded, table.column_names, prefix, explain)
        done += len(table)
        yield pa.table([*table.columns, *added.values()], [*table.column_names, *added])
    inputs.warn_of_surprises()


def _headers(model: PricingModel, members: Readable, options: ReadOptions) -> list[str]:
    """Only an age can come from either of two columns, so only then is the file opened twice."""
    return column_names(members, options, key="--format") if model.births else []


def _added(
    model: PricingModel,
    encoded: tuple[np.ndarray, np.ndarray | float],
    headers: Iterable[str],
    prefix: str,
    explain: bool,
) -> dict[str, np.ndarray]:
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
