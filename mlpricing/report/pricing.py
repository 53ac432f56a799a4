"""The report of a pricing experiment."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlpricing.config.metric import METRICS
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.reconciliation import Summary
from mlpricing.data.small_cells import SmallCells
from mlpricing.evaluation.pricing.held_out import HeldOut
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.report.answer import answer_section
from mlpricing.report.charts import INK, chart, new_figure, short
from mlpricing.report.data_check import summary_section
from mlpricing.report.explanation import explanation_section
from mlpricing.report.model_details import models_section, tuning_section
from mlpricing.report.page import Block, Chapter, Details, Page, Table, Text, warnings_section
from mlpricing.report.validation import validation_section, why_section

_ALSO_SHOWN = (
    "test_premium_deviance",
    "test_rmse",
    "test_mape",
    "test_gini",
    "test_balance",
    "xvcic",
)
_MOST_COLUMNS = 24


def pricing_page(
    experiment: PricingExperiment,
    summary: Summary,
    results: Sequence[ModelResult],
    tested: HeldOut | None,
    further: Sequence[Chapter],
    small: SmallCells,
) -> Page:
    """`results` come best first. `further` sections follow the pricing matrices."""
    folded = HeldOut.of(
        [sample for sample, _ in results[0].swept.out_of_fold],
        {r.label: [np.multiply(*rates) for _, rates in r.swept.out_of_fold] for r in results},
    )
    totals = results[0].basis["test"]
    widening = 1.0
    if tested and totals["cost"]:
        widening = tested.widening_to(np.sqrt(totals["variance"]) / totals["cost"])
    folded = dataclasses.replace(folded, small=small, widening=widening)
    tested = tested and dataclasses.replace(tested, small=small, widening=widening)
    warnings = warnings_section()
    details = [
        why_section(results, folded),
        models_section(results),
        tuning_section(results),
        summary_section(summary),
    ]
    sections = [
        answer_section(results, folded, tested, len(warnings.blocks)),
        warnings,
        _leaderboard(results),
        explanation_section(results),
        _matrices(results, len(experiment.matrix_by)),
        *further,
        validation_section(tested or folded, "test rows" if tested else "out-of-fold rows"),
        *(dataclasses.replace(section, folded=True) for section in details),
    ]
    subtitle = (
        f"{summary.used.rows:,} rows, {len(results[0].swept.losses)} folds, "
        f"seed {experiment.seed}. Premiums are per unit of exposure."
    )
    if experiment.sample:
        subtitle += f" Models saw a seeded sample of {experiment.sample:.1%} of the members."
    return Page(experiment.name, subtitle, [section for section in sections if section.blocks])


def _heading(column: str) -> str:
    rows, _, name = column.partition("_")
    if name in METRICS:
        return f"{'CV' if rows == 'cv' else rows} {METRICS[name].heading}"
    return "xvCIC" if column == "xvcic" else column.replace("_", " ")


def _leaderboard(results: Sequence[ModelResult]) -> Chapter:
    figures = pd.DataFrame([result.metrics for result in results])
    labels = [result.label for result in results]
    name = results[0].swept.metric
    metric = METRICS[name]
    shown = [f"cv_{name}", "gap_to_best", "gap_std_error", f"test_{name}", *_ALSO_SHOWN]
    table = figures.reindex(columns=list(dict.fromkeys(shown))).dropna(axis=1, how="all")
    table = table.rename(columns=_heading)
    table.insert(0, "model", labels)
    everything = figures.set_axis(labels).T.dropna(how="all").rename_axis(" ").reset_index()

    figure, (axes,) = new_figure(height=0.9 + 0.28 * len(results), width=5)
    places = np.arange(len(results))[::-1]
    axes.errorbar(figures["gap_to_best"], places, xerr=figures["gap_std_error"].fillna(0), fmt="o")
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.set_yticks(places, [short(label, 30) for label in labels])
    axes.set(xlabel=f"gap to the best model in {metric.heading}", ylim=(-0.6, len(results) - 0.4))
    blocks: list[Block] = [
        Text(
            f"The rank is by {metric.heading} ({metric.better} is better) on folds of the training "
            "rows (CV). The test rows took no part in it."
        ),
        Table(table),
        chart("leaderboard", figure, "Mean gap over paired folds, ± one standard error."),
        Details("Every metric", [Table(everything)]),
    ]
    return Chapter("Leaderboard", blocks)


def _matrices(results: Sequence[ModelResult], factors: int) -> Chapter:
    def heat(matrix: pd.DataFrame, column: str, caption: str) -> Table:
        by = list(matrix.columns[:factors])
        if factors == 1 or matrix[by[-1]].nunique() > _MOST_COLUMNS:
            return Table(matrix[[*by, column]], caption, heat=True)
        grid = matrix.pivot_table(column, by[:-1], by[-1], sort=False)
        labels = next(
            f.labels for f in results[0].model.factors if by[-1] in (f.name, f"{f.name} (factor)")
        )
        grid = grid[[label for label in labels if label in grid.columns]]
        grid = grid.rename_axis(index=[*by[:-2], f"{by[-2]} \\ {by[-1]}"]).reset_index()
        return Table(grid, caption, heat=True)

    blocks: list[Block] = [Text("Means over the training rows of each cell, weighted by exposure.")]
    for result in results:
        matrix = result.matrix
        tables = [
            heat(matrix, name, name.replace("_", " ").capitalize())
            for name in ("pure_premium", "commercial_premium")
            if name in matrix
        ]
        inner: list[Block] = [*tables]
        if not result.model.premium_only:
            parts = [heat(matrix, name, name.capitalize()) for name in ("frequency", "severity")]
            inner.append(Details("Frequency and severity", parts))
        blocks.append(Details(result.label, inner, open=result is results[0]))
    actual = [
        heat(matrix, "actual_premium", "Actual premium"),
        heat(matrix, "exposure", "Exposure"),
    ]
    return Chapter("Pricing matrices", [*blocks, Details("What happened", actual)])
