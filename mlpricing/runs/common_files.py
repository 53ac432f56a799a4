"""The files that a run of any task writes."""

import dataclasses
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.experiment import Experiment
from mlpricing.config.grid import described
from mlpricing.config.loading import write_experiment
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.search.studies import searches_in
from mlpricing.progress import collecting
from mlpricing.report.output import write_csv
from mlpricing.report.page import Link, Page, charts_of, write_page
from mlpricing.scoring.storage import MANIFEST
from mlpricing.tasks.base import TaskResult
from mlpricing.tracking import flavor

LEADERBOARD = "leaderboard.csv"
TRIALS = "trials.csv"
REPORT = "report.html"
# A grid's results over all its seeds.
POOLED = "pooled.csv"
# The folder that holds a grid's variants.
VARIANTS = "variants"


@dataclass(frozen=True)
class ReportJob:
    """A page to write in `folder`, with the warnings of its run."""

    # None if no report is wanted.
    page: Callable[[], Page] | None
    warnings: Sequence[str]
    folder: Path
    # For a variant of a grid, its swept values.
    swept: Mapping[str, Any]


def write_common(settings: Experiment, result: TaskResult, journal: Journal, folder: Path) -> None:
    """Write the trials, the experiment, beside each model too, and what makes a model MLflow's."""
    if len(trials := trials_table(journal)):
        write_csv(trials, folder / TRIALS)
    write_experiment(settings, folder / flavor.EXPERIMENT)
    for model in result.models:
        if ((saved := folder / "models" / model.label) / MANIFEST).exists():
            shutil.copy(folder / flavor.EXPERIMENT, saved)
            flavor.write_flavor(saved)


def draw_report(_: None, job: ReportJob) -> None:
    """Draw and write a report. Any local process can do it."""
    if job.page is None:
        return
    with collecting() as found:
        found += job.warnings
        page = job.page()
        if job.swept:
            subtitle = f"The variant with {described(job.swept)}. {page.subtitle}"
            grid = Link("All variants of this grid", f"../../{REPORT}")
            page = dataclasses.replace(page, subtitle=subtitle, parent=grid)
        write_report(page, job.folder)


def write_report(page: Page, folder: Path) -> None:
    write_page(page, folder / REPORT)
    charts = charts_of(page)
    for chart, name in zip(charts, file_names([chart.name for chart in charts]), strict=True):
        (folder / "plots").mkdir(exist_ok=True)
        (folder / "plots" / f"{name}.png").write_bytes(chart.png)


def write_leaderboard(result: TaskResult, run_ids: Sequence[str], folder: Path) -> pd.DataFrame:
    leaderboard = pd.DataFrame(
        {"model": model.label, "rank": rank, "run_id": run_id}
        | {"fit_seconds": round(model.fit_seconds, 3), **model.metrics}
        for rank, (model, run_id) in enumerate(zip(result.models, run_ids, strict=True), 1)
    )
    write_csv(leaderboard, folder / LEADERBOARD)
    return leaderboard


def trials_table(journal: Journal) -> pd.DataFrame:
    """A row for each trial. A parameter that has the name of another column gains `param_`."""
    fixed = ["model", "search", "number", "state", "value", "seconds", "reason"]
    found = [(log, trial) for log in searches_in(journal) for trial in log.trials()]
    own = pd.DataFrame(
        [
            (log.label, log.name, t.number, t.state, t.value, t.seconds, t.reason)
            for log, t in found
        ],
        columns=fixed,
    )
    metrics = pd.DataFrame([trial.metrics for _, trial in found], index=own.index)
    metrics = metrics.rename(columns=lambda name: f"metric_{name}" if name in fixed else name)
    params = pd.DataFrame([trial.params for _, trial in found], index=own.index)
    taken = {*fixed, *metrics, "variant"}
    params = params.rename(columns=lambda name: f"param_{name}" if name in taken else name)
    return pd.concat([own[fixed[:-1]], params, metrics, own["reason"]], axis=1)


def file_names(names: Sequence[str]) -> list[str]:
    """For each name a different one that is safe in a path, whatever the file system's case."""
    found: dict[str, str] = {}
    for name in names:
        safe = unused = re.sub(r"[^\w-]+", "_", name)[:80]
        count = 1
        while unused.casefold() in found:
            count += 1
            unused = f"{safe}_{count}"
        found[unused.casefold()] = unused
    return list(found.values())
