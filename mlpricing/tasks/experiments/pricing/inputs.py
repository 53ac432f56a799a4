"""The first steps: read and check all that needs no fit, then take in the linked experiments."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from mlpricing.config.experiment import ModelSpec
from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import refuse_excess
from mlpricing.data.training.prepare import Prepared, corrected, prepare
from mlpricing.errors import InputError
from mlpricing.models.base import PricingEstimator
from mlpricing.models.registry import build_estimator
from mlpricing.progress import say
from mlpricing.report.shock_correction import Correction
from mlpricing.tasks.experiments.pricing.premium_terms import (
    PremiumTerms,
    read_terms,
    with_forecasts,
)
from mlpricing.tasks.experiments.pricing.shock_effects import check_shock, shock_effects
from mlpricing.tasks.experiments.pricing.training import Training, data_fingerprint, training_on
from mlpricing.tasks.running.workspace import Workspace

Models = Sequence[tuple[ModelSpec, PricingEstimator]]


@dataclass(frozen=True)
class Shocked:
    """A shock's effects, and the rows as they were before the correction."""

    correction: Correction
    uncorrected: Prepared


@dataclass(frozen=True)
class PricingInputs:
    experiment: PricingExperiment
    models: Models
    prepared: Prepared
    # Of the training rows of `prepared`.
    training: Training
    # None without a `premium` section.
    terms: PremiumTerms | None
    fingerprint: str
    memory: int | None
    shocked: Shocked | None = None

    def training_on(self, prepared: Prepared, *, with_test_rows: bool) -> Training:
        rows = prepared.rows if with_test_rows else prepared.training
        return training_on(rows, prepared, self.experiment, _row_bound(self.models), self.memory)


def read(experiment: PricingExperiment, workspace: Workspace) -> PricingInputs:
    """Everything that can be refused without a fit. It writes no file."""
    models = _models(experiment)
    portfolio = workspace.portfolios.load(experiment)
    for line in portfolio.summary.lines():
        say(line)
    refuse_excess(portfolio.summary, experiment.data)
    prepared = prepare(workspace.portfolios.connection, experiment, portfolio)
    terms = read_terms(experiment, prepared)
    check_shock(experiment, prepared)
    memory = workspace.memory
    training = training_on(prepared.training, prepared, experiment, _row_bound(models), memory)
    _check(models, training)
    fingerprint = data_fingerprint(prepared)
    return PricingInputs(experiment, models, prepared, training, terms, fingerprint, memory)


def with_links(inputs: PricingInputs, workspace: Workspace) -> PricingInputs:
    """The inputs with the shock taken out of the rows, and the forecasts put into the terms."""
    experiment = inputs.experiment
    if experiment.shock:
        correction = shock_effects(experiment.shock, inputs.prepared.portfolio.periods, workspace)
        prepared = corrected(inputs.prepared, correction.effects, experiment)
        inputs = dataclasses.replace(
            inputs,
            prepared=prepared,
            training=inputs.training_on(prepared, with_test_rows=False),
            shocked=Shocked(correction, inputs.prepared),
        )
    return dataclasses.replace(
        inputs, terms=inputs.terms and with_forecasts(inputs.terms, workspace)
    )


def _models(experiment: PricingExperiment) -> Models:
    specs = list(experiment.models)
    if not any(spec.label.casefold() == "flat" for spec in specs):
        specs.insert(0, ModelSpec(estimator="flat", label="flat"))
    return [
        (spec, build_estimator(spec.estimator, spec.params, PricingEstimator, experiment.seed))
        for spec in specs
    ]


def _row_bound(models: Models) -> list[str]:
    return [spec.label for spec, estimator in models if estimator.needs_rows]


def _check(models: Models, training: Training) -> None:
    training.folding.check()
    for spec, estimator in models:
        try:
            estimator.check_params(training.template.factors)
        except InputError as error:
            raise InputError(f"models: {spec.label}: {error}") from None
