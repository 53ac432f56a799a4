"""The step that gives each model its mix of controls, its margin and its loadings."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlpricing.config.premium import Margin
from mlpricing.evaluation.pricing.fitting import Fit
from mlpricing.evaluation.pricing.results import fitted_model
from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.controls import in_base, with_control_mix
from mlpricing.premium.current import compare
from mlpricing.premium.margin.cell_noise import CellNoise, cell_noise
from mlpricing.premium.margin.distribution import TotalCost, poisson_total
from mlpricing.premium.margin.outlook import CostOutlook
from mlpricing.premium.margin.residuals import PricedRows, Residuals, histories
from mlpricing.premium.margin.risk import bernoulli_risks, risk_figures
from mlpricing.premium.target import Target, target_of
from mlpricing.premium.terms import PremiumTerms
from mlpricing.progress import say, warn
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks.pricing.fitting import Ranking
from mlpricing.tasks.pricing.reading import PricingInputs, TrainingCells

# A tariff further than this from the expected cost is probably in another unit.
_PLAUSIBLE_LOSS_RATIO = 4.0


@dataclass(frozen=True)
class ModelWithLoadings:
    """A model with its loadings, and the further files of its folder."""

    model: PricingModel
    tables: dict[str, Any]
    assumptions: Assumptions | None = None


@dataclass(frozen=True)
class _Outlook:
    """What the margins of all models share."""

    terms: PremiumTerms
    training: TrainingCells
    target: Target
    # By source, the relative standard error that it adds to the level of the prices.
    level_errors: dict[str, float]
    noise: CellNoise | None

    def outturn(self, model: PricingModel, past: Residuals) -> CostOutlook:
        prices = model.price(self.target.codes, self.target.insured_value)
        error = math.hypot(*self.level_errors.values())
        projected = prices["pure_premium"] * self.terms.assumptions.projection
        return past.outturn(self.target.exposure, projected, error)


def add_loadings(inputs: PricingInputs, ranking: Ranking) -> dict[str, ModelWithLoadings]:
    """By label, best first."""
    training, terms = ranking.training, inputs.terms
    models = {
        swept.spec.label: with_control_mix(fitted_model(swept, training.template), training.base)
        for swept in ranking.models
    }
    if terms is None:
        return {label: ModelWithLoadings(model, {}) for label, model in models.items()}
    # With a control of time, only the base period's rows tell how high prices should be.
    base = in_base(training.rows, training.template, terms.period)
    sets_level = base if terms.period.time_controls else "true"
    outlook = _Outlook(
        terms,
        training,
        _target(inputs, terms, training, base),
        _level_errors(inputs, training, sets_level),
        cell_noise(training.rows, training.template.factors, sets_level)
        if inputs.experiment.data.cells
        else None,
    )
    pasts = histories(_priced_rows(inputs, ranking), terms.period, sets_level)
    loaded = {
        label: _loaded(model, past, outlook)
        for (label, model), past in zip(models.items(), pasts, strict=True)
    }
    label = next(iter(loaded))
    _comment(label, loaded[label], outlook)
    return loaded


def _target(
    inputs: PricingInputs, terms: PremiumTerms, training: TrainingCells, base: str
) -> Target:
    scale = terms.period.exposure_scale / (inputs.experiment.sample or 1.0)
    tariff = terms.tariff.table if terms.tariff else None
    return target_of(terms.rows.where(base), training.template, terms.enrolment, tariff, scale)


def _level_errors(
    inputs: PricingInputs, training: TrainingCells, sets_level: str
) -> dict[str, float]:
    errors, rows = {}, training.rows.where(sets_level)
    if inputs.shocked and inputs.shocked.correction.draws:
        costs = rows.sums({"cost": rows.total("cost")}, {"period": "period"})
        by_period = dict(zip(costs["period"], costs["cost"], strict=True))
        errors["shock"] = inputs.shocked.correction.level_error(by_period)
    if completion := inputs.prepared.completion:
        errors["completion"] = completion.relative_error(rows.distinct("period") - {None})
    return errors


def _loaded(model: PricingModel, past: Residuals, outlook: _Outlook) -> ModelWithLoadings:
    terms, target, sample = outlook.terms, outlook.target, outlook.training.sample
    outturn = outlook.outturn(model, outlook.noise.onto(past) if outlook.noise else past)
    classic, asked = _classic(model, outturn.expected, outlook), terms.section.margin
    if model.premium_only and isinstance(asked, Margin) and asked.method == "bernoulli":
        # Without a frequency there is no chance of a claim.
        asked = asked.model_copy(update={"method": "members"})
    risk = risk_figures(outturn, float(target.exposure.sum()), asked, classic)
    risk |= {f"{n}_std_dev": own * outturn.expected for n, own in outlook.level_errors.items()}
    cost, exposure = sample["cost"].sum(), sample["exposure"]
    risk["uniform_premium"] = float(cost / exposure.sum())
    if model.insured_value:
        risk["uniform_rate"] = float(cost / (exposure * sample.insured_value).sum())

    assumptions = dataclasses.replace(terms.assumptions, margin=risk["margin"])
    model = dataclasses.replace(model, loadings=assumptions.loadings())
    tables: dict[str, Any] = {"risk.json": risk}
    if terms.tariff:
        prices = model.price(target.codes, target.insured_value)
        price = prices["commercial_premium"]
        steady = outlook.noise.steady if outlook.noise else 0.0
        spreads = outturn.spreads(target.exposure, prices["projected_premium"], steady)
        tables["comparison.csv"], risk["current"] = compare(
            terms.tariff,
            target,
            price * assumptions.for_claims,
            price,
            spreads,
            outturn.level_error,
        )
    return ModelWithLoadings(model, tables, assumptions)


def _classic(model: PricingModel, expected: float, outlook: _Outlook) -> dict[str, TotalCost]:
    terms, target, classic = outlook.terms, outlook.target, {}
    if moments := terms.claim_moments:
        classic["poisson"] = poisson_total(expected / moments[0], moments)
    if model.insured_value and not model.premium_only:
        prices = model.price(target.codes, target.insured_value)
        rates = (prices[part] * terms.assumptions.trend(part) for part in ("frequency", "severity"))
        if total := bernoulli_risks(target, *rates):
            classic["bernoulli"] = total
    return classic


def _comment(label: str, best: ModelWithLoadings, outlook: _Outlook) -> None:
    """Say the best model's total, and warn of what its figures cannot be trusted for."""
    risk, period, noise = best.tables["risk.json"], outlook.terms.period, outlook.noise
    say(f"{label}: expected cost {risk['expected_cost']:,.0f}, margin {risk['margin']:.2%}")
    if period.incomplete and outlook.terms.enrolment is None:
        say(
            f"The data covers {period.covered_months:.3g} months of {period.name}, so its exposure "
            f"is scaled to {period.target_months}. premium.exposure sets another."
        )
    if risk["method"] == "members" and noise and not noise.repeated:
        least = outlook.outturn(best.model, noise.at(1.0)).margin(risk["confidence"])
        warn(
            "premium.margin: with `cells: true` and few cells that repeat over periods, chance "
            f"cannot be told from misfit. The margin of {risk['margin']:.1%} may be far too high: "
            f"Poisson counts of equal claims would need {least:.1%}. Give members' rows, more "
            "periods, or a fraction as premium.margin."
        )
    elif risk["method"] == "members" and len(period.fitted) == 1 and period.exposure_scale > 1.5:
        warn(
            f"premium.margin: {period.covered_months:.3g} months cannot show how much of a "
            f"member's cost recurs over {period.target_months}, so the margin of "
            f"{risk['margin']:.1%} may be too low. "
            "Give a longer history, or a fraction as premium.margin."
        )
    ratio = risk.get("current", {}).get("loss_ratio", 1.0)
    if not 1 / _PLAUSIBLE_LOSS_RATIO < ratio < _PLAUSIBLE_LOSS_RATIO:
        unit = "exposure and of insured value" if best.model.insured_value else "exposure"
        warn(
            f"premium.current: its expected loss ratio is {ratio:.1%}. "
            f"Check that its premiums are per unit of {unit}."
        )


def _priced_rows(inputs: PricingInputs, ranking: Ranking) -> list[PricedRows]:
    """Deviations are from out-of-fold prices: a model that overfits would hide its own."""
    first, swept, folds = inputs.training, ranking.models, inputs.training.folding.cells.folds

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

    fold = folds.sql[folds.scoring_draw]
    parts = [PricedRows(first.rows, first.template.factors, fold, out_of_fold)]
    if ranking.training is not first:
        parts.append(
            PricedRows(inputs.prepared.test, ranking.training.template.factors, "0", refitted)
        )
    return parts


def _premium(fits: Sequence[Fit], codes: np.ndarray) -> np.ndarray:
    return np.sum([np.multiply(*fit.estimator.price(codes)) * fit.excess for fit in fits], axis=0)
