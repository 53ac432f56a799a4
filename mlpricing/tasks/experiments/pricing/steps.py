"""A pricing experiment, from the files to the ranked models."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mlpricing.config.experiment import ModelSpec
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import load_portfolio, refuse_excess
from mlpricing.data.database import connect
from mlpricing.data.training.cells import collapse
from mlpricing.data.training.prepare import Prepared, corrected, prepare
from mlpricing.errors import InputError
from mlpricing.evaluation.pricing.held_out import HeldOut
from mlpricing.evaluation.pricing.results import (
    ModelResult,
    estimator_tables,
    fitted_model,
    leaderboard_metrics,
)
from mlpricing.evaluation.pricing.sweep import SweptModel, refit, sweep
from mlpricing.evaluation.pricing.tuning import Tuner
from mlpricing.models.base import PricingEstimator
from mlpricing.models.metrics import score
from mlpricing.models.registry import build_estimator
from mlpricing.models.sample import Sample
from mlpricing.premium.matrix import matrix_rows, pricing_matrix
from mlpricing.progress import say, warn
from mlpricing.report.pricing import pricing_page
from mlpricing.scoring.factors import describe_surprises
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.storage import write_json
from mlpricing.tasks.experiments.pricing.loadings import add_loadings, publish_prices
from mlpricing.tasks.experiments.pricing.premium_terms import read_terms, with_forecasts
from mlpricing.tasks.experiments.pricing.training import (
    Training,
    basis_of,
    fingerprints,
    training_on,
)
from mlpricing.tasks.running.output import write_csv
from mlpricing.tasks.running.training_record import BASIS
from mlpricing.tasks.running.workspace import Findings, ModelRecord, Workspace

_HEADLINE = (
    "cv_premium_deviance",
    "gap_to_best",
    "gap_std_error",
    "test_premium_deviance",
    "test_rmse",
    "test_mape",
    "test_gini",
    "test_balance",
)

Models = Sequence[tuple[ModelSpec, PricingEstimator]]


def run(experiment: PricingExperiment, workspace: Workspace) -> Findings:
    models = _models(experiment)
    needs_rows = [spec.label for spec, estimator in models if estimator.needs_rows]
    with connect(workspace.memory) as connection:
        portfolio = load_portfolio(connection, experiment.data, experiment.split.column)
        for line in portfolio.summary.lines():
            say(line)
        refuse_excess(portfolio.summary, experiment.data)
        prepared = uncorrected = prepare(connection, experiment, portfolio)
        terms = read_terms(experiment, prepared)
        if experiment.shock:
            from mlpricing.tasks.experiments.pricing.shock_effects import shock_effects

            correction = shock_effects(experiment.shock, portfolio.periods, workspace)
            prepared = corrected(prepared, correction.effects, experiment)

        def train_on(source: Prepared, with_test_rows: bool) -> Training:
            rows = source.rows if with_test_rows else source.training
            return training_on(rows, source, experiment, needs_rows, workspace.memory)

        first = training = train_on(prepared, False)
        _check(models, first)
        terms = with_forecasts(terms, workspace)
        tags = fingerprints(prepared, first) | {"matrix_by": ", ".join(experiment.matrix_by)}
        workspace.confirm_data(tags["data_fingerprint"])
        say(f"{first.sample['rows'].sum():,.0f} training rows make {len(first.sample):,} cells")

        tuner = Tuner(
            first.folding,
            workspace.executor,
            experiment.tuning,
            experiment.seed,
            workspace.journal,
            workspace.study_prefix,
        )
        swept = sweep(tuner, models)
        test_scores, tested = _test(prepared, first, swept, experiment.matrix_by)
        if experiment.refit and tested:
            training = train_on(prepared, True)
            swept = refit(swept, first.folding, training.folding)

        basis = basis_of(prepared, training, correction.effects if experiment.shock else None)
        loaded = add_loadings(terms, experiment, prepared, swept, first, training)
        results = []
        for model in swept:
            priced, further = loaded[model.spec.label].model, loaded[model.spec.label].tables
            metrics = leaderboard_metrics(model, swept[0], test_scores.get(model.spec.label, {}))
            tables = {"pricing_matrix.csv": _matrix(priced, training)} | estimator_tables(model)
            results.append(ModelResult(model, priced, metrics, tables | further | {BASIS: basis}))
        records = [_record(result) for result in results]
        workspace.announce(records, tags)
        sections = publish_prices(terms, experiment, results, loaded, workspace.folder)
        if experiment.shock:
            from mlpricing.report.shock_correction import correction_section

            without = _refitted_matrix(swept, first, train_on(uncorrected, experiment.refit))
            matrix = results[0].tables["pricing_matrix.csv"]
            sections.append(correction_section(correction, results[0].label, matrix, without))

    for result in results:
        _save(result, workspace.folder / "models" / result.label)
    summary = portfolio.summary.as_dict() | {"adjustments": prepared.adjustments}
    write_json(workspace.folder / "data_summary.json", summary, indent=2)
    page = pricing_page(experiment, portfolio.summary, results, tested, sections)
    figures = portfolio.summary.used.as_dict()
    return Findings(records, page, _HEADLINE, tags, figures)


def _models(experiment: PricingExperiment) -> Models:
    specs = list(experiment.models)
    if not any(spec.label.casefold() == "flat" for spec in specs):
        specs.insert(0, ModelSpec(estimator="flat", label="flat"))
    return [
        (spec, build_estimator(spec.estimator, spec.params, PricingEstimator, experiment.seed))
        for spec in specs
    ]


def _check(models: Models, training: Training) -> None:
    training.folding.check()
    for spec, estimator in models:
        try:
            estimator.check_params(training.template.factors)
        except InputError as error:
            raise InputError(f"models: {spec.label}: {error}") from None


def _test(
    prepared: Prepared, training: Training, swept: Sequence[SweptModel], by: Sequence[str]
) -> tuple[dict[str, dict[str, float]], HeldOut | None]:
    """Each model's scores on the test rows, priced as `quote` prices them."""
    if not prepared.test.one("count(*)")[0]:
        return {}, None
    template = training.template
    cells = collapse(prepared.test, template.factors)
    unseen = {
        (name, kind): count
        for (name, kind), count in cells.surprises.items()
        if kind == "unseen" and name not in template.held
    }
    for sentence in describe_surprises(template.factors, unseen):
        warn(f"among the test rows, {sentence}")
    sample, groups = Sample(cells, None), matrix_rows(cells.factors, cells.codes, by).groups
    scores, premiums = {}, {}
    for model in swept:
        prices = fitted_model(model, template).price(sample.codes, sample.insured_value)
        scores[model.spec.label] = score(sample, (prices["frequency"], prices["severity"]), groups)
        premiums[model.spec.label] = [prices["pure_premium"]]
    return scores, HeldOut.of([sample], premiums)


def _matrix(model: PricingModel, training: Training) -> pd.DataFrame:
    sample, extra = training.sample, dict[str, np.ndarray]()
    for benefit, estimator in model.estimators.items():
        own = training.folding.whole(estimator, benefit)
        groups = matrix_rows(own.factors, own.codes, list(training.grid.labels)).groups
        # An estimator knows nothing of controls held, caps or insured values. Its own figures for
        # a row of the matrix are scaled as its mean premium there is.
        if columns := estimator.cell_columns(own, groups):
            fitted = np.multiply(*estimator.price(own.codes))
            served = np.multiply(*estimator.price(model.holding_controls(own.codes)))
            served *= model.excess[benefit] * own.insured_value
            scale = np.divide(*(np.bincount(groups, p * own["exposure"]) for p in (served, fitted)))
            prefix = f"{benefit}_" if len(model.estimators) > 1 else ""
            extra |= {f"{prefix}{name}": values * scale for name, values in columns.items()}
    prices = model.price(sample.codes, sample.insured_value)
    return pricing_matrix(training.grid, sample, prices, extra)


def _refitted_matrix(swept: Sequence[SweptModel], first: Training, other: Training) -> pd.DataFrame:
    """The best model's pricing matrix when it is fitted to `other`."""
    uses_peers = any(fit.estimator.uses_peers for fit in swept[0].whole.values())
    again = refit(swept if uses_peers else swept[:1], first.folding, other.folding)
    return _matrix(fitted_model(again[0], other.template), other)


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
        {"fold_premium_deviance": swept.losses},
    )
