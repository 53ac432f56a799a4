"""The step that gives each model its margin and loadings."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.training.prepare import Prepared
from mlpricing.evaluation.pricing.fitting import Fit
from mlpricing.evaluation.pricing.results import fitted_model
from mlpricing.evaluation.pricing.sweep import SweptModel
from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.current import compare
from mlpricing.premium.distribution import poisson_total
from mlpricing.premium.residuals import History, PricedRows, histories
from mlpricing.premium.risk import bernoulli_risks, risk_figures
from mlpricing.premium.target import Target, target_of
from mlpricing.progress import say, warn
from mlpricing.scoring.factors import Levels
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks.experiments.pricing.inputs import PricingInputs
from mlpricing.tasks.experiments.pricing.premium_terms import PremiumTerms
from mlpricing.tasks.experiments.pricing.ranking import Ranking
from mlpricing.tasks.experiments.pricing.training import Training

# A tariff further than this from the expected cost is probably in another unit.
_PLAUSIBLE_LOSS_RATIO = 4.0


@dataclass(frozen=True)
class ModelWithLoadings:
    """A model with its loadings, and the further files of its folder."""

    model: PricingModel
    tables: dict[str, Any]
    assumptions: Assumptions | None = None


def add_loadings(inputs: PricingInputs, ranking: Ranking) -> dict[str, ModelWithLoadings]:
    """By label, best first."""
    experiment, basis, swept, training = (
        inputs.experiment,
        inputs.terms,
        ranking.models,
        ranking.training,
    )
    models = {model.spec.label: fitted_model(model, training.template) for model in swept}
    if basis is None:
        return {label: ModelWithLoadings(model, {}) for label, model in models.items()}
    tariff = basis.tariff.table if basis.tariff else None
    scale = 1 / (experiment.sample or 1.0)
    target = target_of(basis.rows, training.template, basis.enrolment, tariff, scale)
    pasts = _histories(experiment, inputs.prepared, swept, inputs.training, training)
    loaded = {
        label: _loaded(model, basis, target, past, training)
        for (label, model), past in zip(models.items(), pasts, strict=True)
    }
    label, best = next(iter(loaded.items()))
    risk = best.tables["risk.json"]
    say(f"{label}: expected cost {risk['expected_cost']:,.0f}, margin {risk['margin']:.2%}")
    ratio = risk.get("current", {}).get("loss_ratio", 1.0)
    if not 1 / _PLAUSIBLE_LOSS_RATIO < ratio < _PLAUSIBLE_LOSS_RATIO:
        unit = "exposure and of insured value" if best.model.insured_value else "exposure"
        warn(
            f"premium.current: its expected loss ratio is {ratio:.1%}. "
            f"Check that its premiums are per unit of {unit}."
        )
    return loaded


def _loaded(
    model: PricingModel, basis: PremiumTerms, target: Target, past: History, training: Training
) -> ModelWithLoadings:
    assumptions, prices = basis.assumptions, model.price(target.codes, target.insured_value)
    projected = prices["pure_premium"] * assumptions.projection
    outturn, classic = past.outturn(target.exposure, projected), {}
    if moments := basis.claim_moments:
        classic["poisson"] = poisson_total(outturn.expected / moments[0], moments)
    if model.insured_value:
        rates = (prices[part] * assumptions.trend(part) for part in ("frequency", "severity"))
        if total := bernoulli_risks(target, *rates):
            classic["bernoulli"] = total
    risk = risk_figures(outturn, float(target.exposure.sum()), basis.section.margin, classic)
    sample = training.sample
    cost, exposure = sample["cost"].sum(), sample["exposure"]
    risk["uniform_premium"] = float(cost / exposure.sum())
    if model.insured_value:
        risk["uniform_rate"] = float(cost / (exposure * sample.insured_value).sum())

    assumptions = dataclasses.replace(assumptions, margin=risk["margin"])
    loadings, tables = assumptions.loadings(), dict[str, Any]({"risk.json": risk})
    if basis.tariff:
        tables["comparison.csv"], risk["current"] = compare(
            basis.tariff,
            target.tariff_row,
            target.exposure,
            target.insured_value,
            projected * assumptions.cost_sharing,
            prices["pure_premium"] * np.prod([step.multiplier for step in loadings]),
        )
    return ModelWithLoadings(dataclasses.replace(model, loadings=loadings), tables, assumptions)


def _histories(
    experiment: PricingExperiment,
    prepared: Prepared,
    swept: Sequence[SweptModel],
    first: Training,
    training: Training,
) -> list[History]:
    """Deviations are from out-of-fold prices: a model that overfits would hide its own."""
    folds, periods = first.folding.cells.folds, list(prepared.training_periods)

    def out_of_fold(codes: np.ndarray, fold: np.ndarray) -> list[np.ndarray]:
        premiums = np.empty((len(swept), len(codes)))
        for at in np.unique(fold):
            # No rolling fold holds out the earliest periods. The first fold's fit prices them.
            for model, own in zip(swept, premiums, strict=True):
                fits = [each.folds[max(at, 0)] for each in model.fits.values()]
                own[fold == at] = _premium(fits, codes[fold == at])
        return list(premiums)

    def refitted(codes: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
        return [_premium(list(model.whole.values()), codes) for model in swept]

    parts = [PricedRows(first.rows, first.template, folds.sql[folds.scoring_draw], out_of_fold)]
    if training is not first:
        parts.append(PricedRows(prepared.test, training.template, "0", refitted))
        periods = prepared.portfolio.periods
    held = training.template.held
    controls = [
        f.name for f in training.template.factors if f.name in held and isinstance(f, Levels)
    ]
    control = experiment.data.period if experiment.data.period in held else None
    return histories(parts, periods, control or next(iter(controls), None))


def _premium(fits: Sequence[Fit], codes: np.ndarray) -> np.ndarray:
    return np.sum([np.multiply(*fit.estimator.price(codes)) * fit.excess for fit in fits], axis=0)
