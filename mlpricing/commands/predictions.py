"""Each input row's price from a fit that had not seen it: the run's prices, joined to its rows."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.config.document import read_document
from mlpricing.config.experiment import Experiment, ModelSpec
from mlpricing.config.loading import load_experiment
from mlpricing.config.metric import DEFAULT_METRIC
from mlpricing.data.training.cells import cell_keys
from mlpricing.errors import InputError
from mlpricing.evaluation.search.journal import Journal
from mlpricing.progress import silenced
from mlpricing.runs.first_release import as_begun
from mlpricing.scoring.built_in import BUILT_IN
from mlpricing.scoring.factors import encode
from mlpricing.tasks.base import Portfolios, Workspace
from mlpricing.tasks.pricing.held_out_prices import HELD_OUT, RATES, TEST, HeldOutPrices
from mlpricing.tasks.pricing.reading import PricingInputs, read
from mlpricing.tracking.flavor import EXPERIMENT

# Beside the folds' numbers: a row that rolling folds never hold out, and a test row.
_NEVER, _TESTED = -1, -2


def predictions(
    folder: Path,
    label: str,
    journal: Journal,
    settings: Experiment | None,
    data: pd.DataFrame | None,
    memory: int | None,
) -> pd.DataFrame:
    """The table of `RunResult.predictions`. Without `settings`, the folder's experiment is read."""
    experiment: Any = as_begun(_without_plug_ins(folder, settings, data), journal)
    with closing(Portfolios(memory)) as portfolios, silenced():
        workspace = Workspace(folder, memory=memory, portfolios=portfolios)
        inputs = read(experiment, workspace)
        if inputs.fingerprint != journal.recall("inputs"):
            raise InputError(f"predictions: the data has changed since the run in {folder}")
        priced = _priced_rows(inputs, HeldOutPrices(folder, label))
        places = inputs.prepared.portfolio.places
        [(count,)] = portfolios.connection.execute(
            f"SELECT max(place) + 1 FROM {places}"
        ).fetchall()
    source = experiment.data.path
    index = source.index if isinstance(source, pd.DataFrame) else pd.RangeIndex(count)
    table = _one_for_each_place(priced).reindex(range(len(index)))
    part = table.pop("part")
    sets = np.select([part.isna(), part == _TESTED], ["set_aside", "test"], "train")
    table.insert(0, "fold", part.where(part >= 0).astype("Int64"))
    table.insert(0, "set", sets)
    return table.set_axis(index)


def _without_plug_ins(folder: Path, settings: Experiment | None, data: pd.DataFrame | None) -> Any:
    """Give the experiment, less what it takes only to fit: a plug-in need not be installed."""
    written = read_document(folder / EXPERIMENT)
    if written["task"] != "pricing":
        raise InputError(
            f"only a pricing run has predictions. This one's are in the CSV files of {folder}."
        )
    if not (folder / HELD_OUT).is_file():
        raise InputError(
            f"{folder}: {HELD_OUT} is missing, as in a run of release 0.1.0. Run it again with "
            "--resume, which repeats no trial."
        )
    # A built-in model may bring a column of its own, such as a group.
    models = [
        model if model["estimator"] in BUILT_IN else {"estimator": "flat", "label": model["label"]}
        for model in written["models"]
    ]
    if settings:
        specs = [ModelSpec.model_validate(model) for model in models]
        return settings.model_copy(update={"models": specs, "metric": DEFAULT_METRIC})
    try:
        keys = {"models": models, "metric": DEFAULT_METRIC}
        return load_experiment(folder / EXPERIMENT, keys, data)
    except InputError as error:
        raise InputError(f"{error}. Give its members to `open_run`, as `data`.") from None


def _priced_rows(inputs: PricingInputs, prices: HeldOutPrices) -> pd.DataFrame:
    """A line for each pair of an input row and a row that was priced for it."""
    rows, folds = inputs.prepared.rows, inputs.training.folding.cells.folds
    keys = cell_keys(rows, prices.factors)
    query = f"""
        SELECT place, priced.* FROM {inputs.prepared.portfolio.places} JOIN (
            SELECT piece, exposure, insured_value,
                CASE WHEN is_test THEN {_TESTED} ELSE {folds.sql[folds.scoring_draw]} END::INTEGER
                    AS part,
                {", ".join(f"{sql} AS factor_{i}" for i, sql in enumerate(keys.values()))}
            FROM {rows.source}
        ) AS priced USING (piece)"""
    found = rows.connection.execute(query).df()
    codes = encode(
        prices.factors, {name: found[f"factor_{i}"].array for i, name in enumerate(keys)}
    )[0]
    rates, insured = (
        np.full((len(found), len(RATES)), np.nan),
        found["insured_value"].to_numpy(float),
    )
    for part, at in found.groupby("part").indices.items():
        if part != _NEVER:
            rates[at] = prices.of(TEST if part == _TESTED else str(part), codes[at], insured[at])
    return found[["place", "part", "exposure"]].assign(**dict(zip(RATES, rates.T, strict=True)))


def _one_for_each_place(priced: pd.DataFrame) -> pd.DataFrame:
    """A row whose cover spans periods takes the mean prices of the part where it has most."""
    if priced["place"].is_unique:
        return priced.set_index("place")[["part", *RATES]]
    exposure = priced["exposure"]
    sums = priced.assign(
        claims=priced["frequency"] * exposure, cost=priced["pure_premium"] * exposure
    )
    sums = sums.groupby(["place", "part"])[["exposure", "claims", "cost"]].sum(min_count=1)
    sums = sums.reset_index().sort_values("exposure", kind="stable", ascending=False)
    most = sums.drop_duplicates("place").set_index("place")
    return most[["part"]].assign(
        frequency=most["claims"] / most["exposure"],
        severity=most["cost"] / most["claims"],
        pure_premium=most["cost"] / most["exposure"],
    )
