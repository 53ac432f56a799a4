"""The last step: each model's files, the run's tables, the workbooks and the report."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from mlpricing.config.pricing import PricingExperiment
from mlpricing.evaluation.pricing.explanation import explain
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.models.restricted import narrowed
from mlpricing.models.sample import Sample
from mlpricing.report.output import write_csv
from mlpricing.report.pricing import pricing_page
from mlpricing.report.workbook import write_workbooks
from mlpricing.scoring.storage import write_json
from mlpricing.tasks.base import ModelRecord, TaskResult, Workspace
from mlpricing.tasks.pricing.chapters import EXHIBITS
from mlpricing.tasks.pricing.fitting import Exhibit, PricingFit
from mlpricing.tasks.pricing.held_out_prices import write_held_out
from mlpricing.tasks.pricing.reading import fingerprints

_HEADLINE = ("test_rmse", "test_mape", "test_gini", "test_balance")


@dataclass(frozen=True, kw_only=True)
class PricingResult(TaskResult):
    results: Sequence[ModelResult]


def write(
    fitted: PricingFit, workspace: Workspace, further: Sequence[Exhibit] = ()
) -> PricingResult:
    """Write the run's files in the workspace's folder. `further` joins the task's own exhibits."""
    experiment = fitted.inputs.experiment
    prepared = fitted.inputs.prepared
    ranking = fitted.ranking
    folder = workspace.folder
    exhibits = [*further, *(subject(fitted) for subject in EXHIBITS)]
    results = [_completed(result, ranking.training.sample, exhibits) for result in fitted.results]

    for result in results:
        narrowed(result.model).save(folder / "models" / result.label)
        _write_tables(result.files, folder / "models" / result.label)
    for exhibit in exhibits:
        _write_tables(exhibit.tables, folder)
    write_json(folder / "data_summary.json", prepared.summary_dict(), indent=2)
    write_held_out(results, ranking.tested.prices, folder)
    chapters = []
    if experiment.report:
        write_workbooks(folder, results, experiment, fitted.inputs.training.period)
        chapters = [chapter for exhibit in exhibits for chapter in exhibit.chapters()]

    summary = prepared.portfolio.summary
    page = partial(
        pricing_page,
        experiment=experiment,
        summary=summary,
        results=results,
        folded=ranking.folded,
        tested=ranking.tested.held_out,
        checks=[*fitted.checks, *(check for exhibit in exhibits for check in exhibit.checks)],
        further=chapters,
    )
    return PricingResult(
        models=[_record(result) for result in results],
        page=page,
        headline=_headline(experiment, results),
        tags=fingerprints(prepared, fitted.inputs.training),
        metrics=summary.used.as_dict(),
        results=results,
    )


def _completed(result: ModelResult, sample: Sample, exhibits: Sequence[Exhibit]) -> ModelResult:
    """Add the tables that explain the model, and the exhibits' columns of the leaderboard."""
    metrics = {**result.metrics, **result.with_loadings.metrics}
    for exhibit in exhibits:
        metrics |= exhibit.metrics.get(result.label, {})
    tables = result.tables | explain(result.model, sample)
    return dataclasses.replace(result, metrics=metrics, tables=tables)


def _headline(experiment: PricingExperiment, results: Sequence[ModelResult]) -> tuple[str, ...]:
    """Name the columns of the leaderboard that the terminal shows."""
    metric = experiment.ranking.name
    columns = [f"cv_{metric}", "gap_to_best", "gap_lower", "gap_upper"]
    if experiment.incumbent != "flat":
        columns.append("gain")
    columns += [f"test_{metric}", *_HEADLINE]
    if any("xvcic" in result.metrics for result in results):
        columns.append("xvcic")
    return tuple(dict.fromkeys(columns))


def _write_tables(tables: Mapping[str, Any], folder: Path) -> None:
    for name, table in tables.items():
        if isinstance(table, pd.DataFrame):
            write_csv(table, folder / name)
        elif isinstance(table, str):
            (folder / name).write_text(table, encoding="utf-8")
        else:
            write_json(folder / name, table, indent=2)


def _record(result: ModelResult) -> ModelRecord:
    swept = result.swept
    return ModelRecord(
        label=result.label,
        estimator=swept.spec.estimator,
        params=swept.params,
        metrics=result.metrics,
        fit_seconds=sum(fit.seconds for fit in swept.whole.values()),
        trials=[trial for own in swept.trials.values() for trial in own],
        curves=swept.curves,
    )
