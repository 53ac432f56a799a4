"""Watching a model on newer rows: actual against expected, and the drift of the mix."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.loading import Overrides
from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.database import connect
from mlpricing.data.derived.completion import COMPLETION
from mlpricing.data.reading.opening import Readable
from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.adjustments import described
from mlpricing.errors import InputError, RunError, redact
from mlpricing.evaluation.production import monitoring
from mlpricing.evaluation.production.monitoring import OVERALL
from mlpricing.evaluation.training_record import row_fingerprint
from mlpricing.production.level_sums import tally
from mlpricing.production.new_rows import NewRows
from mlpricing.production.observed_rows import ObservedRows
from mlpricing.production.stored_model import StoredModel
from mlpricing.progress import say, warn
from mlpricing.report.monitor import monitor_page
from mlpricing.report.output import check_replaceable, staged_folder, write_csv
from mlpricing.report.page import write_page
from mlpricing.scoring.storage import write_json
from mlpricing.tracking.fetching import model_folder
from mlpricing.tracking.monitoring import log_monitoring, logged_run
from mlpricing.tracking.store import TrackingError, resolve_uri


@dataclass(frozen=True)
class Monitoring:
    """What `monitor` found.

    Attributes
    ----------
    actual_expected : pandas.DataFrame
        For claims and for cost, overall and by each factor's levels: `actual`, `expected`, their
        `ratio` between `lower` and `upper`, and whether that is a `breach`.
    drift : pandas.DataFrame
        Each level's share of exposure in training and now, and its factor's `stability_index`.
    breaches : list of str
        A sentence for each.
    folder : pathlib.Path
        Holds both tables, and report.html.
    run_id : str
        The MLflow run that holds them too.
    """

    actual_expected: pd.DataFrame = field(repr=False)
    drift: pd.DataFrame = field(repr=False)
    breaches: list[str]
    folder: Path
    run_id: str = ""


def monitor(
    model: str | os.PathLike[str],
    data: Readable,
    out: str | os.PathLike[str],
    overrides: Overrides = (),
    *,
    false_alarms: float = 0.05,
    tolerance: float = 0.0,
    format: Mapping[str, Any] | ReadOptions | None = None,
    tracking_uri: str | None = None,
) -> Monitoring:
    """Compare newer rows with what a model expects of them, and measure the drift of their mix.

    Parameters
    ----------
    model : str or path
        A DIR/models/LABEL folder, or a URI such as models:/NAME@production.
    data : path, list of paths, mapping of periods to paths, or DataFrame
        Rows with their outcomes, laid out like the model's own.
    out : str or path
        The folder for the report and its tables.
    overrides : mapping or list of str, optional
        Changes to the way the rows are read, as in {"data.claims_file.path": "new.csv"}.
    false_alarms : float, default 0.05
        The chance of a breach in any group at all, if nothing has changed.
    tolerance : float, default 0
        A ratio is a breach when its whole interval lies further than this from 1.
    format : mapping, optional
        Settles what the file leaves open, as in {"decimal": ","}.
    tracking_uri : str, optional
        The MLflow store. Default: MLFLOW_TRACKING_URI, else mlruns/mlflow.db.

    Returns
    -------
    Monitoring
        The tables, and a sentence for each breach.

    Examples
    --------
    >>> import mlpricing, pandas as pd
    >>> members = pd.DataFrame({"plan": ["basic", "full"] * 150, "paid": [90.0, 200, 110] * 100})
    >>> data = {"cost": "paid", "factors": {"plan": "categorical"}}
    >>> experiment = {"name": "watched", "data": data, "models": ["flat"]}
    >>> result = mlpricing.run(experiment, data=members, workers=1)
    >>> dearer = members.assign(paid=2 * members["paid"]).head(200)
    >>> mlpricing.monitor(result.best, dearer, "watch").breaches[0]
    'overall: actual cost is ... of expected (... to ...)'
    """
    if not 0 < false_alarms < 1:
        raise InputError(f"--false-alarms {false_alarms}: expected a share, such as 0.05")
    if not 0 <= tolerance < 1:
        raise InputError(f"--tolerance {tolerance}: expected a share, such as 0.02")
    uri, folder, title = resolve_uri(tracking_uri), Path(out).resolve(), redact(model)
    check_replaceable(folder)
    if (folder / "leaderboard.csv").exists():
        raise InputError(f"--out {out}: this would replace the run in that folder. Name another.")
    with model_folder(model, uri) as saved:
        stored = StoredModel.load(saved, "the model", uri)
        model_run = logged_run(saved)
    with connect() as connection:
        new = NewRows(data, overrides, read_options(format))
        observed = ObservedRows.read(connection, [stored], new)
        min_members = stored.experiment(observed.here).min_members
        summary = observed.portfolio.summary
        for line in summary.lines() + described(summary.adjustments):
            say(line)
        notices, summary = _notices(observed), summary.shareable(min_members)
        groupings, members = tally(observed)
    small = SmallCells(min_members, 1, observed.data.cells)
    table = monitoring.actual_against_expected(
        groupings, stored.record.exposure, false_alarms, tolerance, small
    )
    drift = monitoring.drift(groupings, members)
    result = Monitoring(table, drift, _breaches(table, drift), folder)
    if monitoring.overall(table)["breach"].any() and observed.trend_note:
        warn(observed.trend_note)
        notices.append(observed.trend_note)
    settings = {"model": title, "false_alarms": false_alarms, "tolerance": tolerance}
    tables = {"actual_expected.csv": table, "drift.csv": drift}
    tables |= {COMPLETION: observed.completion.table} if observed.completion else {}
    with staged_folder(folder) as staged:
        for file, content in tables.items():
            write_csv(content, staged / file)
        write_json(staged / "data_summary.json", summary.as_dict(), indent=2)
        page = monitor_page(
            settings, summary, table, drift, result.breaches, notices, observed.completion
        )
        write_page(page, staged / "report.html")
    files = [*tables, "data_summary.json", "report.html"]
    try:
        name, paths = stored.document["name"], [folder / file for file in files]
        run_id = log_monitoring(uri, name, model_run, settings, _metrics(result), paths)
    except (TrackingError, InputError) as error:
        found = "1 breach" if len(result.breaches) == 1 else f"{len(result.breaches)} breaches"
        raise RunError(
            f"{error}\nThe report ({found}) is in {folder}, but not in MLflow."
        ) from error
    return dataclasses.replace(result, run_id=run_id)


def _notices(observed: ObservedRows) -> list[str]:
    record = observed.models[0].record
    notices = []
    if row_fingerprint(observed.views[0]) in (record.fitted_fingerprint, record.all_fingerprint):
        notices.append("these are the rows that the model was fitted on, so they flatter it.")
    elif old := [period for period in observed.portfolio.periods if period in record.periods]:
        notices.append(f"the model was fitted on rows of {', '.join(old)}, which may flatter it.")
    notices += observed.portfolio.summary.warnings()
    for notice in notices:
        warn(notice)
    return notices


def _breaches(table: pd.DataFrame, drift: pd.DataFrame) -> list[str]:
    sentences = []
    for row in table[table["breach"]].itertuples():
        where = "overall" if row.factor == OVERALL else f"{row.factor} {row.level}"
        sentences.append(
            f"{where}: actual {row.measure} {'are' if row.measure == 'claims' else 'is'} "
            f"{row.ratio:.3f} of expected ({row.lower:.3f} to {row.upper:.3f})"
        )
    for row in drift[drift["breach"]].drop_duplicates("factor").itertuples():
        sentences.append(
            f"{row.factor}: the mix has moved (stability index {row.stability_index:.2f})"
        )
    return sentences


def _metrics(result: Monitoring) -> dict[str, float]:
    overall = monitoring.overall(result.actual_expected).set_index("measure")
    figures = {
        f"{measure}_{name}": float(value)
        for name in ("ratio", "lower", "upper")
        for measure, value in overall[name].items()
    }
    return figures | {
        "exposure": float(overall["exposure"].iloc[0]),
        "largest_stability_index": float(result.drift["stability_index"].max()),
        "breaches": len(result.breaches),
    }
