"""The step that gives each model its mix of controls, its margin and its loadings."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mlpricing.config.premium import CostSharing, Margin
from mlpricing.data.training.rows import Rows
from mlpricing.evaluation.pricing.fitting import Fit
from mlpricing.evaluation.pricing.results import fitted_model
from mlpricing.premium.claim_sizes import paid_by_plan
from mlpricing.premium.controls import in_base, own_costs, with_control_mix
from mlpricing.premium.current import compare
from mlpricing.premium.margin.cell_noise import CellNoise, cell_noise
from mlpricing.premium.margin.distribution import TotalCost, poisson_total
from mlpricing.premium.margin.outlook import CostOutlook
from mlpricing.premium.margin.residuals import PricedRows, Residuals, histories
from mlpricing.premium.margin.risk import bernoulli_risks, risk_of
from mlpricing.premium.result import ModelWithLoadings
from mlpricing.premium.target import Target, target_of
from mlpricing.premium.terms import PremiumTerms
from mlpricing.progress import say, warn
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks.pricing.fitting import Ranking
from mlpricing.tasks.pricing.reading import PricingInputs, TrainingCells

# A tariff further than this from the expected cost is probably in another unit.
_PLAUSIBLE_LOSS_RATIO = 4.0


@dataclass(frozen=True)
class _Shared:
    """What the margins of all models share."""

    terms: PremiumTerms
    training: TrainingCells
    target: Target
    # By source, the relative standard error that it adds to the level of the prices.
    level_errors: dict[str, float]
    noise: CellNoise | None

    def outlook_of(self, model: PricingModel, past: Residuals) -> CostOutlook:
        """Give the outlook of what the plan pays, on the scale of the cost before sharing."""
        model = dataclasses.replace(model, loadings=self.terms.assumptions.loadings())
        prices = model.price(self.target.codes, self.target.insured_value)
        exposure = self.target.exposure
        projected = exposure @ prices["projected_premium"]
        paid = prices["commercial_premium"]
        error = math.hypot(*self.level_errors.values())
        return past.outlook(exposure, paid * (projected / (exposure @ paid)), error)


def add_loadings(inputs: PricingInputs, ranking: Ranking) -> dict[str, ModelWithLoadings]:
    """Give each model its loadings. They come by label, best first."""
    training = ranking.training
    terms = inputs.terms
    models = {
        swept.spec.label: with_control_mix(fitted_model(swept, training.template), training.base)
        for swept in ranking.models
    }
    if terms is None:
        return {label: ModelWithLoadings(model=model) for label, model in models.items()}
    # With a control of time, only the base period's rows tell how high prices should be.
    base = in_base(training.rows, training.template, terms.period)
    sets_level = base if terms.period.time_controls else "true"
    shared = _Shared(
        terms,
        training,
        _target(inputs, terms, training, base),
        _level_errors(inputs, terms, training, sets_level),
        cell_noise(training.rows, training.template.factors, sets_level)
        if inputs.experiment.data.cells
        else None,
    )
    pasts = histories(_priced_rows(inputs, terms, ranking), terms.period, sets_level)
    results = {
        label: _with_loadings(model, past, shared)
        for (label, model), past in zip(models.items(), pasts, strict=True)
    }
    best = next(iter(results))
    _comment(best, results[best], shared)
    return results


def _target(
    inputs: PricingInputs, terms: PremiumTerms, training: TrainingCells, base: str
) -> Target:
    scale = terms.period.exposure_scale / (inputs.experiment.sample or 1.0)
    tariff = terms.tariff.table if terms.tariff else None
    return target_of(terms.rows.where(base), training.template, terms.enrolment, tariff, scale)


def _level_errors(
    inputs: PricingInputs, terms: PremiumTerms, training: TrainingCells, sets_level: str
) -> dict[str, float]:
    errors = {}
    rows = training.rows.where(sets_level)
    # A deductible stays put, so the plan bears more than its share of a change in claims' size.
    leverage = terms.shares.leverage if terms.shares else 1.0
    if inputs.shocked and inputs.shocked.correction.draws:
        costs = rows.sums({"cost": rows.total("cost")}, {"period": "period"})
        by_period = dict(zip(costs["period"], costs["cost"], strict=True))
        errors["shock"] = inputs.shocked.correction.level_error(by_period)
    if completion := inputs.prepared.completion:
        errors["completion"] = leverage * completion.relative_error(
            rows.distinct("period") - {None}
        )
    if terms.trend:
        errors["trend"] = leverage * terms.trend.error
    return errors


def _with_loadings(model: PricingModel, past: Residuals, shared: _Shared) -> ModelWithLoadings:
    terms = shared.terms
    target = shared.target
    outlook = shared.outlook_of(model, shared.noise.onto(past) if shared.noise else past)
    asked = terms.section.margin
    if model.premium_only and isinstance(asked, Margin) and asked.method == "bernoulli":
        # Without a frequency there is no chance of a claim.
        asked = asked.model_copy(update={"method": "members"})
    classic = _classic(model, outlook.expected, shared)
    risk = risk_of(outlook, float(target.exposure.sum()), asked, classic)
    assumptions = dataclasses.replace(terms.assumptions, margin=risk.margin)
    model = dataclasses.replace(model, loadings=assumptions.loadings())

    prices = model.price(target.codes, target.insured_value)
    price = prices["commercial_premium"]
    payments = float(target.exposure @ price) * assumptions.for_claims
    sharing = payments / outlook.expected
    comparison = None
    if terms.tariff:
        steady = shared.noise.steady if shared.noise else 0.0
        spreads = outlook.spreads(target.exposure, prices["projected_premium"], steady)
        cost = own_costs(model, target)
        cost = cost * (payments / (target.exposure @ cost))
        comparison = compare(terms.tariff, target, cost, price, spreads, outlook.level_error)
    return ModelWithLoadings(
        model=model,
        assumptions=assumptions,
        risk=dataclasses.replace(risk, level_errors=shared.level_errors, cost_sharing=sharing),
        uniform=_uniform(shared.training),
        comparison=comparison,
        trend=terms.trend,
    )


def _uniform(training: TrainingCells) -> dict[str, float]:
    sample = training.sample
    cost = sample["cost"].sum()
    found = {"uniform_premium": float(cost / sample["exposure"].sum())}
    if training.template.insured_value:
        found["uniform_rate"] = float(cost / (sample["exposure"] * sample.insured_value).sum())
    return found


def _classic(model: PricingModel, expected: float, shared: _Shared) -> dict[str, TotalCost]:
    terms = shared.terms
    target = shared.target
    classic = {}
    for name, moments in terms.claim_moments.items():
        classic[name] = poisson_total(expected / terms.claim_moments["poisson"][0], moments)
    if model.insured_value and not model.premium_only:
        prices = model.price(target.codes, target.insured_value)
        rates = (prices[part] * terms.assumptions.trend(part) for part in ("frequency", "severity"))
        if total := bernoulli_risks(target, *rates):
            classic["bernoulli"] = total
    return classic


def _comment(label: str, best: ModelWithLoadings, shared: _Shared) -> None:
    """Say the best model's total, and warn of what its figures cannot be trusted for."""
    risk = best.risk
    assert risk is not None
    period = shared.terms.period
    noise = shared.noise
    say(f"{label}: expected cost {risk.expected_cost:,.0f}, margin {risk.margin:.2%}")
    if period.incomplete and shared.terms.enrolment is None:
        say(
            f"The data covers {period.covered_months:.3g} months of {period.name}, so its exposure "
            f"is scaled to {period.target_months}. premium.exposure sets another."
        )
    if risk.method == "members" and noise and not noise.repeated:
        least = shared.outlook_of(best.model, noise.at(1.0)).margin(risk.confidence)
        warn(
            "premium.margin: with `cells: true` and few cells that repeat over periods, chance "
            f"cannot be told from misfit. The margin of {risk.margin:.1%} may be far too high: "
            f"Poisson counts of equal claims would need {least:.1%}. Give members' rows, more "
            "periods, or a fraction as premium.margin."
        )
    elif risk.method == "members" and len(period.fitted) == 1 and period.exposure_scale > 1.5:
        warn(
            f"premium.margin: {period.covered_months:.3g} months cannot show how much of a "
            f"member's cost recurs over {period.target_months}, so the margin of "
            f"{risk.margin:.1%} may be too low. "
            "Give a longer history, or a fraction as premium.margin."
        )
    ratio = best.comparison.total["loss_ratio"] if best.comparison else 1.0
    if not 1 / _PLAUSIBLE_LOSS_RATIO < ratio < _PLAUSIBLE_LOSS_RATIO:
        unit = "exposure and of insured value" if best.model.insured_value else "exposure"
        warn(
            f"premium.current: its expected loss ratio is {ratio:.1%}. "
            f"Check that its premiums are per unit of {unit}."
        )


def _priced_rows(inputs: PricingInputs, terms: PremiumTerms, ranking: Ranking) -> list[PricedRows]:
    """Pair what the plan paid with out-of-fold prices: a model that overfits would hide its own."""
    first = inputs.training
    swept = ranking.models
    folds = first.folding.cells.folds
    shares = terms.shares.by_benefit if terms.shares else {}

    def premium(fits: Mapping[str, Fit], codes: np.ndarray) -> np.ndarray:
        parts = [
            fit.estimator.price(codes).premium * fit.excess * shares.get(benefit, 1.0)
            for benefit, fit in fits.items()
        ]
        return np.sum(parts, axis=0)

    def out_of_fold(codes: np.ndarray, fold: np.ndarray) -> list[np.ndarray]:
        premiums = np.empty((len(swept), len(codes)))
        for at in np.unique(fold):
            # No rolling fold holds out the earliest periods. The first fold's fit prices them.
            for model, own in zip(swept, premiums, strict=True):
                fits = {benefit: each.folds[max(at, 0)] for benefit, each in model.fits.items()}
                own[fold == at] = premium(fits, codes[fold == at])
        return list(premiums)

    def refitted(codes: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
        return [premium(model.whole, codes) for model in swept]

    fold = folds.sql[folds.scoring_draw]
    parts = [PricedRows(_paid(first.rows, terms), first.template.factors, fold, out_of_fold)]
    if ranking.training is not first:
        test = _paid(inputs.prepared.test, terms)
        parts.append(PricedRows(test, ranking.training.template.factors, "0", refitted))
    return parts


def _paid(rows: Rows, terms: PremiumTerms) -> Rows:
    sharing = terms.section.cost_sharing
    if not (isinstance(sharing, CostSharing) and terms.all_claims and terms.shares):
        return rows
    trend = terms.assumptions.trend("severity")
    return paid_by_plan(rows, terms.all_claims, sharing, terms.shares, trend)
