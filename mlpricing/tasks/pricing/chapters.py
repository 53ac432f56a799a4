"""The subjects of a pricing run's output. Each gives its tables and chapters, and writes none."""

from collections.abc import Callable
from dataclasses import fields

import pandas as pd

from mlpricing.data.derived.completion import COMPLETION
from mlpricing.evaluation.pricing.history_gain import history_gain
from mlpricing.evaluation.pricing.results import fitted_model, folds_table
from mlpricing.evaluation.pricing.sweep import refit
from mlpricing.evaluation.production.segments import SEGMENTS
from mlpricing.premium.controls import with_control_mix
from mlpricing.premium.experience import experience_table
from mlpricing.report.completion import completion_section
from mlpricing.report.experience import experience_section
from mlpricing.report.history import history_section
from mlpricing.report.page import Chapter
from mlpricing.report.premium import premium_sections
from mlpricing.report.segments import segments_section
from mlpricing.report.shock.correction import correction_section
from mlpricing.tasks.pricing.fitting import Exhibit, PricingFit, matrix_of


def _folds(fitted: PricingFit) -> Exhibit:
    return Exhibit({"folds.csv": folds_table(fitted.results, fitted.inputs.training.folding.count)})


def _segments(fitted: PricingFit) -> Exhibit:
    if not fitted.segments:
        return Exhibit()
    incumbent = fitted.inputs.experiment.incumbent_label
    small = fitted.ranking.folded.small
    table = pd.concat([sums.table(small, incumbent) for sums in fitted.segments], ignore_index=True)
    rows = "Each row has a pure premium that was fitted without it."
    return Exhibit({SEGMENTS: table}, lambda: [segments_section(table, incumbent, rows)])


def _history(fitted: PricingFit) -> Exhibit:
    """Show what the factors from history add, on the folds that ranked the models."""
    inputs = fitted.inputs
    if not (history := inputs.prepared.adjustments.get("history")):
        return Exhibit()

    def chapters() -> list[Chapter]:
        untuned = {spec.label: estimator for spec, estimator in inputs.models}
        folding = inputs.training.folding
        ranked = fitted.ranking.models
        rows = inputs.training.rows
        found = history_gain(fitted.executor, folding, ranked, untuned, history["factors"], rows)
        return [history_section(found)] if found else []

    return Exhibit(chapters=chapters)


def _completion(fitted: PricingFit) -> Exhibit:
    if not (completion := fitted.inputs.prepared.completion):
        return Exhibit()
    return Exhibit({COMPLETION: completion.table}, lambda: [completion_section(completion)])


def _premium(fitted: PricingFit) -> Exhibit:
    results = fitted.results
    period = fitted.ranking.training.period
    assumptions = results[0].with_loadings.assumptions
    return Exhibit(chapters=lambda: premium_sections(results, assumptions, period))


def _experience(fitted: PricingFit) -> Exhibit:
    """Show actual frequency and severity, by year and by each factor of the matrix."""
    experiment = fitted.inputs.experiment
    if not (experiment.premium or experiment.data.cells):
        return Exhibit()
    training = fitted.ranking.training
    by_name = {factor.name: factor for factor in training.template.factors}
    factors = [by_name[name] for name in experiment.matrix_by if name in by_name]
    table = experience_table(training.rows, factors, training.period, training.folding.cells.small)
    if table is None:
        return Exhibit()
    indexed = experiment.data.index is not None
    return Exhibit({"experience.csv": table}, lambda: [experience_section(table, indexed)])


def _copula_years(fitted: PricingFit) -> Exhibit:
    """Show the winning copula of each period, for each copula that was fitted on cells."""
    tables = {}
    blocks = []
    rows = fitted.ranking.training.rows
    for result in fitted.results:
        fits = result.swept.whole
        if not any(fit.estimator.report_kind == "copula" for fit in fits.values()):
            continue
        from mlpricing.models.copula.periods import winners_by_period
        from mlpricing.report.copula import periods_table

        found = {name: winners_by_period(fit.estimator, rows, name) for name, fit in fits.items()}
        if winners := {name: table for name, table in found.items() if table is not None}:
            table = pd.concat(winners, names=["benefit"]).reset_index(0, drop=len(fits) == 1)
            tables[f"models/{result.label}/periods.csv"] = table
            blocks.append(periods_table(table, result.label))
    return Exhibit(tables, lambda: [Chapter("The winning copula by period", blocks)])


def _shock_correction(fitted: PricingFit) -> Exhibit:
    """Fit the best model again without the correction, to show what that changed."""
    inputs = fitted.inputs
    if not (shocked := inputs.shocked):
        return Exhibit()

    def chapters() -> list[Chapter]:
        best = fitted.results[0]
        other = inputs.training_on(shocked.uncorrected, with_test_rows=inputs.experiment.refit)
        models = fitted.ranking.models
        if not any(fit.estimator.uses_peers for fit in best.swept.whole.values()):
            models = models[:1]
        again = refit(models, inputs.training.folding, other.folding)[0]
        model = with_control_mix(fitted_model(again, other.template), other.base)
        without = matrix_of(model, other)
        return [correction_section(shocked.correction, best.label, best.matrix, without)]

    return Exhibit({"shock_effects.csv": shocked.correction.effects}, chapters)


def _shock_years(fitted: PricingFit) -> Exhibit:
    """Show what the shock did to the portfolio, year by year."""
    if not fitted.inputs.shocked:
        return Exhibit()
    from mlpricing.evaluation.shock.portfolio import shocked_portfolio
    from mlpricing.report.shock.years import shock_years_section

    training = fitted.ranking.training
    small = training.folding.cells.small
    found = shocked_portfolio(fitted.inputs.prepared.rows, training.template.factors, small)
    tables = {f"shock_{field.name}.csv": getattr(found, field.name) for field in fields(found)}
    tables = {name: table for name, table in tables.items() if table is not None}
    return Exhibit(tables, lambda: [shock_years_section(found)])


# In the order of their chapters, which follow the pricing matrices.
EXHIBITS: tuple[Callable[[PricingFit], Exhibit], ...] = (
    _folds,
    _segments,
    _history,
    _completion,
    _premium,
    _experience,
    _copula_years,
    _shock_correction,
    _shock_years,
)
