"""The first steps: read and check all that needs no fit, then take in the linked experiments."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.training.loading import load_prepared
from mlpricing.data.training.prepare import Prepared, corrected
from mlpricing.evaluation.pricing.entrants import Entrant, check_entrants, entrants
from mlpricing.report.shock_correction import Correction
from mlpricing.tasks.experiments.pricing.doubts import with_doubts
from mlpricing.tasks.experiments.pricing.forecast_terms import Forecasts
from mlpricing.tasks.experiments.pricing.premium_terms import (
    PremiumTerms,
    read_terms,
    with_forecasts,
)
from mlpricing.tasks.experiments.pricing.shock_effects import shock_effects
from mlpricing.tasks.experiments.pricing.shock_terms import check_shock
from mlpricing.tasks.experiments.pricing.training import Training, data_fingerprint, training_on
from mlpricing.tasks.running.workspace import Workspace

Models = Sequence[Entrant]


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
    models = entrants(experiment.models, experiment.seed, experiment.metric)
    portfolios, memory = workspace.portfolios, workspace.memory
    prepared = load_prepared(
        portfolios.connection,
        experiment,
        portfolios.load(experiment),
        factor_keys=workspace.factor_keys,
    )
    terms = read_terms(experiment, prepared)
    check_shock(experiment, prepared)
    training = training_on(prepared.training, prepared, experiment, _row_bound(models), memory)
    models = check_entrants(models, training.folding, experiment.data.controls)
    fingerprint = data_fingerprint(prepared)
    return PricingInputs(experiment, models, prepared, training, terms, fingerprint, memory)


def with_links(inputs: PricingInputs, workspace: Workspace) -> PricingInputs:
    """The inputs with the shock taken out of the rows, and the forecasts put into the terms.

    Only then can it be said what remains in doubt.
    """
    experiment = inputs.experiment
    if experiment.shock:
        correction = shock_effects(
            experiment.shock,
            inputs.prepared.portfolio.periods,
            workspace,
            experiment.data.year_starts,
        )
        prepared = corrected(inputs.prepared, correction.effects, experiment)
        inputs = dataclasses.replace(
            inputs,
            prepared=prepared,
            training=inputs.training_on(prepared, with_test_rows=False),
            shocked=Shocked(correction, inputs.prepared),
        )
    period, factors = inputs.training.period, inputs.training.template.factors
    terms = inputs.terms and with_forecasts(
        inputs.terms, _base_shock(inputs), _forecasts(experiment, workspace)
    )
    prepared = with_doubts(experiment, inputs.prepared, period, terms, factors)
    return dataclasses.replace(inputs, prepared=prepared, terms=terms)


def _forecasts(experiment: PricingExperiment, workspace: Workspace) -> Forecasts:
    if not (experiment.premium and experiment.premium.links):
        return {}
    from mlpricing.tasks.experiments.forecast import ForecastFindings

    paths = experiment.premium.links
    return {path: workspace.linked(path, ForecastFindings).findings.forecast for path in paths}


def _base_shock(inputs: PricingInputs) -> float:
    """The shock's effect on the cost of the base period."""
    if not inputs.shocked:
        return 0.0
    rows = inputs.prepared.rows.where(inputs.training.period.in_span)
    cost = rows.total("cost")
    seen, normal = rows.sums({"seen": cost, "normal": f"{cost} * raw_exposure / exposure"}).iloc[0]
    return round(seen / normal - 1, 9) if normal else 0.0


def _row_bound(models: Models) -> list[str]:
    return [spec.label for spec, estimator in models if estimator.needs_rows]
