"""The last step: each model's figures and files, the workbooks and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mlpricing.evaluation.pricing.explanation import explain
from mlpricing.evaluation.pricing.results import (
    ModelResult,
    estimator_tables,
    fitted_model,
    leaderboard_metrics,
)
from mlpricing.evaluation.pricing.sweep import refit
from mlpricing.evaluation.training_record import BASIS
from mlpricing.models.sample import Sample
from mlpricing.premium.controls import with_control_mix
from mlpricing.premium.experience import experience_table
from mlpricing.premium.matrix import matrix_rows, pricing_matrix
from mlpricing.premium.rating import has_own_table, rating_of
from mlpricing.report.experience import experience_section
from mlpricing.report.output import write_csv
from mlpricing.report.page import Chapter
from mlpricing.report.premium import premium_sections
from mlpricing.report.pricing import pricing_page
from mlpricing.report.shock.correction import correction_section
from mlpricing.report.workbook import write_workbook
from mlpricing.scoring.forms.base import Rates
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.storage import write_json
from mlpricing.tasks.base import ModelRecord, TaskResult, Workspace
from mlpricing.tasks.pricing.chapters import (
    completion_chapter,
    copula_years,
    history_chapter,
    shock_years,
)
from mlpricing.tasks.pricing.fitting import Ranking
from mlpricing.tasks.pricing.loadings import ModelWithLoadings
from mlpricing.tasks.pricing.reading import PricingInputs, TrainingCells, basis_of, fingerprints

_HEADLINE = ("test_rmse", "test_mape", "test_gini", "test_balance")
_MATRIX = "pricing_matrix.csv"

ByLabel = Mapping[str, ModelWithLoadings]


@dataclass(frozen=True, kw_only=True)
class PricingResult(TaskResult):
    results: list[ModelResult]
    # By label, the test cells and the prices that gave the `test_` figures.
    tested: Mapping[str, tuple[Sample, Rates]]


def write_findings(
    inputs: PricingInputs, ranking: Ranking, loaded: ByLabel, workspace: Workspace
) -> PricingResult:
    experiment, prepared, folder = inputs.experiment, inputs.prepared, workspace.folder
    results, summary = _results(inputs, ranking, loaded), prepared.portfolio.summary
    for result in results:
        _save(result, folder / "models" / result.label)
    _write_workbooks(inputs, results, loaded, folder)
    write_json(folder / "data_summary.json", prepared.summary_dict(), indent=2)
    ranks = (f"cv_{experiment.metric}", "gap_to_best", "gap_std_error", f"test_{experiment.metric}")
    own = ["xvcic"] * any("xvcic" in result.metrics for result in results)
    sections = _chapters(inputs, ranking, results, loaded, workspace)
    small = ranking.training.folding.cells.small
    return PricingResult(
        [_record(result) for result in results],
        partial(
            pricing_page, experiment, summary, results, ranking.tested.held_out, sections, small
        ),
        tuple(dict.fromkeys([*ranks, *_HEADLINE, *own])),
        fingerprints(prepared, inputs.training) | {"matrix_by": ", ".join(experiment.matrix_by)},
        summary.used.as_dict(),
        results=results,
        tested=ranking.tested.prices,
    )


def _results(inputs: PricingInputs, ranking: Ranking, loaded: ByLabel) -> list[ModelResult]:
    effects = inputs.shocked.correction.effects if inputs.shocked else None
    basis, results = basis_of(inputs.prepared, ranking.training, effects), []
    for swept in ranking.models:
        own, scores = loaded[swept.spec.label], ranking.tested.scores.get(swept.spec.label, {})
        tables = {_MATRIX: _matrix(own.model, ranking.training)} | estimator_tables(swept)
        tables |= explain(own.model, ranking.training.sample)
        metrics = leaderboard_metrics(swept, ranking.models[0], scores)
        results.append(ModelResult(swept, own.model, metrics, tables | own.tables | {BASIS: basis}))
    return results


def _matrix(model: PricingModel, training: TrainingCells) -> pd.DataFrame:
    sample, extra = training.sample, dict[str, np.ndarray]()
    for benefit, estimator in model.estimators.items():
        own = training.folding.whole(estimator, benefit)
        groups = matrix_rows(own.factors, own.codes, list(training.grid.labels)).groups
        # An estimator knows nothing of controls held, caps or insured values. Its own figures for
        # a row of the matrix are scaled as its mean premium there is.
        if columns := estimator.cell_columns(own, groups):
            fitted = np.multiply(*estimator.price(own.codes))
            served = np.multiply(*model.benefit_rates(own.codes, own.insured_value)[benefit])
            scale = np.divide(*(np.bincount(groups, p * own["exposure"]) for p in (served, fitted)))
            prefix = f"{benefit}_" if len(model.estimators) > 1 else ""
            extra |= {f"{prefix}{name}": values * scale for name, values in columns.items()}
    prices = model.price(sample.codes, sample.insured_value)
    return pricing_matrix(training.grid, sample, prices, extra)


def _chapters(
    inputs: PricingInputs,
    ranking: Ranking,
    results: Sequence[ModelResult],
    loaded: ByLabel,
    workspace: Workspace,
) -> list[Chapter]:
    """The report's chapters that follow the pricing matrices. Some write a table of their own."""
    best, training, folder = results[0], ranking.training, workspace.folder
    untuned, folding = {spec.label: own for spec, own in inputs.models}, inputs.training.folding
    return [
        *history_chapter(inputs.prepared, workspace.executor, folding, ranking.models, untuned),
        *completion_chapter(inputs.prepared, folder),
        *premium_sections(results, loaded[best.label].assumptions, training.period),
        *_experience(inputs, training, folder),
        *copula_years(results, training.rows, folder),
        *_shock(inputs, ranking, best, folder),
    ]


def _experience(inputs: PricingInputs, training: TrainingCells, folder: Path) -> list[Chapter]:
    experiment = inputs.experiment
    if not (experiment.premium or experiment.data.cells):
        return []
    factors = [
        f for name in experiment.matrix_by for f in training.template.factors if f.name == name
    ]
    table = experience_table(training.rows, factors, training.period, training.folding.cells.small)
    if table is None:
        return []
    write_csv(table, folder / "experience.csv")
    return [experience_section(table, experiment.data.index is not None)]


def _shock(
    inputs: PricingInputs, ranking: Ranking, best: ModelResult, folder: Path
) -> list[Chapter]:
    """The best model is fitted again without the correction, to show what that changed."""
    if not (shocked := inputs.shocked):
        return []
    other = inputs.training_on(shocked.uncorrected, with_test_rows=inputs.experiment.refit)
    uses_peers = any(fit.estimator.uses_peers for fit in best.swept.whole.values())
    models = ranking.models if uses_peers else ranking.models[:1]
    again = refit(models, inputs.training.folding, other.folding)[0]
    without = _matrix(with_control_mix(fitted_model(again, other.template), other.base), other)
    factors, small = ranking.training.template.factors, ranking.training.folding.cells.small
    return [
        correction_section(shocked.correction, best.label, best.tables[_MATRIX], without),
        shock_years(inputs.prepared.rows, factors, small, folder),
    ]


def _write_workbooks(
    inputs: PricingInputs, results: Sequence[ModelResult], loaded: ByLabel, folder: Path
) -> None:
    """tariff.xlsx is of the best `tariff`, else of the best table, else of the best model.

    Any other model that is a multiplicative table gets a workbook under its own label.
    """
    ratings = {r.label: rating_of(r.model) for r in results}
    tabled = [result for result in results if ratings[result.label]]
    tabled.sort(key=lambda result: not has_own_table(result.model))
    period = inputs.training.period
    for place, result in enumerate(tabled or results[:1]):
        about = {
            "Experiment": inputs.experiment.name,
            "Model": result.label,
            "Rank": f"{[r.label for r in results].index(result.label) + 1} of {len(results)}",
            "Base period": period.name,
            "Target period": period.target,
        }
        write_workbook(
            folder / (f"tariff_{result.label}.xlsx" if place else "tariff.xlsx"),
            result.model,
            ratings[result.label],
            loaded[result.label].assumptions,
            result.tables,
            inputs.experiment.matrix_by,
            {key: value for key, value in about.items() if value},
        )


def _save(result: ModelResult, folder: Path) -> None:
    result.model.save(folder)
    for name, table in result.tables.items():
        if isinstance(table, pd.DataFrame):
            write_csv(table, folder / name)
        elif isinstance(table, str):
            (folder / name).write_text(table, encoding="utf-8")
        else:
            write_json(folder / name, table, indent=2)


def _record(result: ModelResult) -> ModelRecord:
    swept = result.swept
    trials = [trial for own in swept.trials.values() for trial in own]
    return ModelRecord(
        result.label,
        swept.spec.estimator,
        swept.params,
        result.metrics,
        sum(fit.seconds for fit in swept.whole.values()),
        trials,
        swept.curves,
    )
