"""Watching a model on newer rows: actual against expected, and the drift of the mix."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.data import DataSection
from mlpricing.config.loading import Overrides
from mlpricing.config.reading import ReadOptions, read_options
from mlpricing.data.database import connect
from mlpricing.data.derived.completion import COMPLETION
from mlpricing.data.reading.opening import Readable
from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.adjustments import described
from mlpricing.errors import InputError, RunError, redact
from mlpricing.evaluation.production import findings, monitoring
from mlpricing.evaluation.production.segments import SEGMENTS
from mlpricing.evaluation.training_record import row_fingerprint
from mlpricing.production.changed_values import changed_values
from mlpricing.production.level_sums import tally
from mlpricing.production.new_rows import NewRows
from mlpricing.production.observed_rows import ObservedRows
from mlpricing.production.stored_model import StoredModel
from mlpricing.progress import collecting, say, warn
from mlpricing.report.monitor import MonitorFindings, monitor_page
from mlpricing.report.output import check_replaceable, staged_folder, write_csv
from mlpricing.report.page import write_page
from mlpricing.scoring.storage import write_json
from mlpricing.tracking.fetching import model_folder
from mlpricing.tracking.lineage import source_paths
from mlpricing.tracking.monitoring import log_monitoring, logged_run
from mlpricing.tracking.store import TrackingError, resolve_uri

_FILES_NAMED = 3


@dataclass(frozen=True)
class Monitoring:
    """What `monitor` found.

    Attributes
    ----------
    actual_expected : pandas.DataFrame
        For claims and for cost, overall and by each factor, segment and period: `actual`,
        `expected`, their `ratio` between `lower` and `upper`, whether that is a `breach`, and the
        rise that was `detectable`. That is empty for a group too small to judge.
    drift : pandas.DataFrame
        Each level's share of exposure in training and now, and its factor's `stability_index`.
    breaches : list of str
        A sentence for each, the largest first.
    folder : pathlib.Path
        Holds the tables, and report.html.
    run_id : str
        The MLflow run that holds them too.
    answer : str
        What was found and how large a change could have been, or that it cannot tell.
    changes : pandas.DataFrame
        The levels that are new or gone since training, and the values out of its range.
    """

    actual_expected: pd.DataFrame = field(repr=False)
    drift: pd.DataFrame = field(repr=False)
    breaches: list[str]
    folder: Path
    run_id: str = ""
    answer: str = ""
    changes: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)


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
    uri = resolve_uri(tracking_uri)
    folder = Path(out).resolve()
    check_replaceable(folder)
    if (folder / "leaderboard.csv").exists():
        raise InputError(f"--out {out}: this would replace the run in that folder. Name another.")
    with model_folder(model, uri) as saved:
        stored = StoredModel.load(saved, "the model", uri)
        model_run = logged_run(saved)
    with connect() as connection, collecting() as warned:
        new = NewRows(data, overrides, read_options(format))
        observed = ObservedRows.read(connection, [stored], new, with_segments=True)
        found = _examine(observed, false_alarms, tolerance)
    settings = {"model": redact(model), "data": _source_name(observed.data)}
    if observed.portfolio.periods:
        settings["periods"] = _span(observed.portfolio.periods)
    settings |= {"false_alarms": f"{false_alarms}", "tolerance": f"{tolerance}"}
    tables = {
        "actual_expected.csv": found.table,
        "drift.csv": found.drift,
        "changes.csv": found.changes,
    }
    if found.segments:
        tables[SEGMENTS] = _segments_table(found, settings["model"])
    if observed.completion:
        tables[COMPLETION] = observed.completion.table
    with staged_folder(folder) as staged:
        for file, content in tables.items():
            write_csv(content, staged / file)
        write_json(staged / "data_summary.json", found.summary.as_dict(), indent=2)
        write_page(
            monitor_page(settings, found, warned, observed.completion), staged / "report.html"
        )
    try:
        name = stored.document["name"]
        notes = [found.answer, *found.breaches, *warned]
        run_id = log_monitoring(uri, name, model_run, settings, _metrics(found), folder, notes)
    except (TrackingError, InputError) as error:
        count = "1 breach" if len(found.breaches) == 1 else f"{len(found.breaches)} breaches"
        raise RunError(
            f"{error}\nThe report ({count}) is in {folder}, but not in MLflow."
        ) from error
    return Monitoring(
        actual_expected=found.table,
        drift=found.drift,
        breaches=found.breaches,
        folder=folder,
        run_id=run_id,
        answer=found.answer,
        changes=found.changes,
    )


def _examine(observed: ObservedRows, false_alarms: float, tolerance: float) -> MonitorFindings:
    """Set the rows against the model, and warn of whatever limits that."""
    stored = observed.models[0]
    min_members = stored.experiment(observed.here).min_members
    summary = observed.portfolio.summary
    for line in summary.lines() + described(summary.adjustments):
        say(line)
    for notice in _flattery(observed) + summary.warnings():
        warn(notice)
    sums = tally(observed, min_members)
    small = SmallCells(min_members, 1, observed.data.cells)
    table = monitoring.actual_against_expected(
        sums.groupings, stored.record.exposure, false_alarms, tolerance, small
    )
    drift = monitoring.drift(sums.groupings, sums.members)
    breaches = findings.breaches(table, drift, sums.controls)
    if monitoring.overall(table)["breach"].any() and observed.trend_note:
        warn(observed.trend_note)
    if not findings.can_tell(table) and not breaches:
        warn("these rows are too few to tell whether the prices hold.")
    return MonitorFindings(
        answer=findings.answer(table, len(breaches)),
        breaches=breaches,
        table=table,
        drift=drift,
        changes=changed_values(observed, drift, sums.members, min_members),
        segments=sums.segments,
        summary=summary.shareable(min_members),
    )


def _flattery(observed: ObservedRows) -> list[str]:
    record = observed.models[0].record
    if row_fingerprint(observed.views[0]) in (record.fitted_fingerprint, record.all_fingerprint):
        return ["these are the rows that the model was fitted on, so they flatter it."]
    if old := [period for period in observed.portfolio.periods if period in record.periods]:
        return [f"the model was fitted on rows of {', '.join(old)}, which may flatter it."]
    return []


def _source_name(data: DataSection) -> str:
    paths = source_paths({"path": data.model_dump(mode="json", include={"path"})["path"]})
    if len(paths) > _FILES_NAMED:
        return f"{paths[0]} and {len(paths) - 1} more files"
    return ", ".join(paths) or "a DataFrame"


def _span(periods: Sequence[str]) -> str:
    return periods[0] if len(periods) == 1 else f"{periods[0]} to {periods[-1]}"


def _segments_table(found: MonitorFindings, model: str) -> pd.DataFrame:
    """Lay out the segments' costs as a run's segments.csv does."""
    table = found.table
    rows = table[table["factor"].isin(found.segments) & (table["measure"] == "cost")]
    rows = rows.drop(columns="measure").rename(columns={"factor": "column"})
    return rows.assign(model=model)[["model", *rows.columns]]


def _metrics(found: MonitorFindings) -> dict[str, float]:
    overall = monitoring.overall(found.table).set_index("measure")
    figures = {
        f"{measure}_{name}": float(value)
        for name in ("ratio", "lower", "upper", "detectable")
        for measure, value in overall[name].items()
    }
    for ratio in found.table.loc[found.table["factor"] == monitoring.AS_CHARGED, "ratio"]:
        figures["charged_ratio"] = float(ratio)
    return figures | {
        "exposure": float(overall["exposure"].iloc[0]),
        "largest_stability_index": float(found.drift["stability_index"].max()),
        "breaches": len(found.breaches),
    }
