"""The report of a pricing experiment."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlpricing.config import data_parts
from mlpricing.config.metric import METRICS, Metric
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.reconciliation import Summary
from mlpricing.evaluation.pricing.held_out import HeldOut
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.report.answer import PriceCheck, answer_section
from mlpricing.report.charts import INK, chart, colour, new_figure, short
from mlpricing.report.data_check import summary_section
from mlpricing.report.explanation import explanation_section
from mlpricing.report.model_details import models_section, tuning_section
from mlpricing.report.page import (
    MONEY,
    Block,
    Chapter,
    Chart,
    Details,
    Page,
    Table,
    Text,
    number_text,
    warnings_section,
)
from mlpricing.report.validation import validation_section, why_section
from mlpricing.report.words import counted, model_meaning

_ALSO_SHOWN = (
    "test_premium_deviance",
    "test_rmse",
    "test_mape",
    "test_gini",
    "test_balance",
    "test_projected_balance",
    "xvcic",
)
_MOST_COLUMNS = 24


def pricing_page(
    *,
    experiment: PricingExperiment,
    summary: Summary,
    results: Sequence[ModelResult],
    folded: HeldOut,
    tested: HeldOut | None,
    checks: Sequence[PriceCheck],
    further: Sequence[Chapter],
) -> Page:
    """Draw the report. `results` come best first, and `further` follows the pricing matrices."""
    incumbent = experiment.incumbent_label
    details = [
        why_section(results, folded, incumbent),
        models_section(results),
        tuning_section(results),
        summary_section(summary),
    ]
    sections = [
        answer_section(results, incumbent, checks),
        warnings_section(),
        _leaderboard(results, experiment),
        explanation_section(results),
        _matrices(results, len(experiment.matrix_by)),
        *further,
        validation_section(tested or folded, "test rows" if tested else "out-of-fold rows"),
        *(dataclasses.replace(section, folded=True) for section in details),
    ]
    shown = [section for section in sections if section.blocks]
    return Page(experiment.name, _subtitle(experiment, summary, results[0]), shown)


def _subtitle(experiment: PricingExperiment, summary: Summary, best: ModelResult) -> str:
    repeats = experiment.cv.repeats
    folds = counted(len(best.swept.fold_scores) // repeats, "fold")
    if repeats > 1:
        folds += f" drawn {repeats} times"
    data = experiment.data
    text = f"{summary.used.rows:,} rows, {folds}, seed {experiment.seed}."
    costs = [name for own in data.outcome_columns.values() for name in data_parts.listed(own.cost)]
    if costs:
        text += f" Cost is {' + '.join(f'“{name}”' for name in costs)}."
    unit = f"“{data.exposure}”" if isinstance(data.exposure, str) else "exposure"
    text += f" Premiums are per unit of {unit}."
    if experiment.sample:
        text += (
            f" Fits and scores are of a seeded sample of {experiment.sample:.1%} of the members."
        )
    return text


def _heading(column: str, ranking: Metric) -> str:
    rows, _, name = column.partition("_")
    if metric := {**METRICS, ranking.name: ranking}.get(name):
        return f"{'CV' if rows == 'cv' else rows} {metric.heading}"
    return "xvCIC" if column == "xvcic" else column.replace("_", " ")


def _leaderboard(results: Sequence[ModelResult], experiment: PricingExperiment) -> Chapter:
    metric = experiment.ranking
    incumbent = experiment.incumbent_label
    labels = [result.label for result in results]
    figures = pd.DataFrame([result.metrics for result in results])
    table = pd.DataFrame(
        {
            "model": labels,
            "verdict": ["first", *(_verdict(result) for result in results[1:])],
            f"CV {metric.heading}": figures[f"cv_{metric.name}"],
            "gap to the first": _with_interval(figures, "gap_to_best", "gap"),
            f"gain over {incumbent}": _with_interval(figures, "gain", "gain"),
        }
    )
    further = figures.reindex(columns=list(dict.fromkeys([f"test_{metric.name}", *_ALSO_SHOWN])))
    further = further.dropna(axis=1, how="all")
    table = table.join(further.rename(columns=lambda name: _heading(name, metric)))
    everything = figures.set_axis(labels).T.dropna(how="all")
    everything = everything.rename(lambda name: _heading(name, metric)).rename_axis(" ")

    units = f"groups of “{experiment.cv.group}”" if experiment.cv.group else "members"
    about = (
        f"The rank is by {metric.heading} ({metric.better} is better) on folds of the training "
        "rows (CV). The test rows took no part in it. In brackets are 95% intervals, from how the "
        f"{units} differ. A model whose gap may be zero ties with the first."
    )
    blocks: list[Block] = [
        Text(about),
        Table(table),
        _gap_chart(figures, labels, metric),
        Details("What each model and metric is", _glossary(results, metric)),
        Details("Every metric", [Table(everything.reset_index())]),
    ]
    return Chapter("Leaderboard", blocks)


def _verdict(result: ModelResult) -> str:
    return "behind" if result.metrics["gap_lower"] > 0 else "tie"


def _with_interval(figures: pd.DataFrame, column: str, bounds: str) -> list[str]:
    """Write each figure with its interval, to three digits of the largest."""
    rows = figures[[column, f"{bounds}_lower", f"{bounds}_upper"]].to_numpy()
    largest = np.nanmax(np.abs(rows), initial=0)
    spec = f"z,.{max(0, 2 - math.floor(math.log10(largest))) if largest else 0}f"
    texts = []
    for figure, lower, upper in rows:
        if lower < upper:
            texts.append(f"{figure:{spec}} ({lower:{spec}} to {upper:{spec}})".replace(" ", "\xa0"))
        else:
            texts.append(number_text(figure))
    return texts


def _gap_chart(figures: pd.DataFrame, labels: Sequence[str], metric: Metric) -> Chart:
    figure, (axes,) = new_figure(height=1.0 + 0.32 * len(labels), width=5)
    places = np.arange(len(labels))[::-1]
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.hlines(places, figures["gap_lower"], figures["gap_upper"], color=colour(0))
    axes.plot(figures["gap_to_best"], places, "o", color=colour(0))
    axes.set_yticks(places, [short(label, 24) for label in labels])
    axes.set(xlabel=f"gap to the first in {metric.heading}", ylim=(-0.6, len(labels) - 0.4))
    return chart("leaderboard", figure, "Gaps with 95% intervals. One that crosses zero is a tie.")


def _glossary(results: Sequence[ModelResult], ranking: Metric) -> list[Block]:
    models = [(result.label, model_meaning(result.swept.spec.estimator)) for result in results]
    metrics = [
        (metric.heading, metric.meaning, metric.better or "near 1")
        for metric in {ranking.name: ranking, **METRICS}.values()
    ]
    if any("xvcic" in result.metrics for result in results):
        metrics.append(("xvCIC", "how well a copula predicts rows that it has not seen", "higher"))
    return [
        Table(pd.DataFrame(models, columns=["model", "what it is"])),
        Table(pd.DataFrame(metrics, columns=["metric", "what it is", "better"])),
    ]


def _matrices(results: Sequence[ModelResult], factors: int) -> Chapter:
    def heat(matrix: pd.DataFrame, column: str, caption: str) -> Table:
        by = list(matrix.columns[:factors])
        spec = {"frequency": "", "exposure": ",.1f"}.get(column, MONEY)
        if factors == 1 or matrix[by[-1]].nunique() > _MOST_COLUMNS:
            return Table(matrix[[*by, column]], caption, {column: spec}, heat=True)
        grid = matrix.pivot_table(column, by[:-1], by[-1], sort=False)
        labels = next(
            f.labels for f in results[0].model.factors if by[-1] in (f.name, f"{f.name} (factor)")
        )
        grid = grid[[label for label in labels if label in grid.columns]]
        grid = grid.reset_index(allow_duplicates=True)
        caption = f"{caption}, by {by[-2]} (down) and {by[-1]} (across)"
        return Table(grid, caption, dict.fromkeys(labels, spec), heat=True)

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
