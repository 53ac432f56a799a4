"""The step that gives each model its mix of controls, its margin and its loadings."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from mlpricing.config.premium import CostSharing, Margin
from mlpricing.data.training.adjustments import index_factors
from mlpricing.data.training.history import periods_with_history
from mlpricing.data.training.rows import Rows
from mlpricing.evaluation.pricing.results import fitted_model
from mlpricing.premium.assumptions import Assumptions
from mlpricing.premium.claim_sizes import paid_by_plan
from mlpricing.premium.comparison import CellPrices, compare, subsidies
from mlpricing.premium.controls import at_own_levels, in_base, with_control_mix
from mlpricing.premium.development import base_claims, rates_by_age
from mlpricing.premium.margin.cell_noise import CellNoise, cell_noise
from mlpricing.premium.margin.distribution import TotalCost, poisson_total
from mlpricing.premium.margin.outlook import CostOutlook
from mlpricing.premium.margin.residuals import PricedRows, Residuals, histories
from mlpricing.premium.margin.risk import bernoulli_risks, risk_of
from mlpricing.premium.matrix import MatrixRows, matrix_rows
from mlpricing.premium.period import among
from mlpricing.premium.rating import charged_label, has_own_table, is_limited
from mlpricing.premium.result import ModelWithLoadings
from mlpricing.premium.target import Target, TargetPremiums, target_of
from mlpricing.premium.terms import PremiumTerms
from mlpricing.progress import say, warn
from mlpricing.scoring.model import PricingModel
from mlpricing.tasks.pricing.fitting import RankedModels
from mlpricing.tasks.pricing.plans import add_plans
from mlpricing.tasks.pricing.reading import PricingInputs, TrainingCells
from mlpricing.tasks.pricing.unseen_prices import out_of_fold_rows, rows_of_test

# A tariff further than this from the expected cost is probably in another unit.
_PLAUSIBLE_LOSS_RATIO = 4.0
# A probability of cover is itself known to about this.
_COVERAGE_SLACK = 0.02
# A tariff this close to its teacher's total needs no further step in its price.
_SAME_TOTAL = 0.0005


@dataclass(frozen=True, kw_only=True)
class _Shared:
    """What the margins of all models share."""

    terms: PremiumTerms
    training: TrainingCells
    target: Target
    # By source, the relative standard error that it adds to the level of the prices.
    level_errors: dict[str, float]
    noise: CellNoise | None

    def outlook_of(
        self, premiums: TargetPremiums, assumptions: Assumptions, past: Residuals
    ) -> CostOutlook:
        """Give the outlook of what the plan pays, on the scale of the cost before sharing."""
        paid = premiums.payments(assumptions)
        scale = premiums.total * assumptions.projection / (premiums.exposure @ paid)
        return past.outlook(
            premiums.exposure, paid * scale, math.hypot(*self.level_errors.values())
        )


def add_loadings(inputs: PricingInputs, ranking: RankedModels) -> dict[str, ModelWithLoadings]:
    """Give each model its loadings. They come by label, best first."""
    training = ranking.training
    terms = inputs.terms
    models = {
        swept.spec.label: with_control_mix(fitted_model(swept, training.template), training.base)
        for swept in ranking.models
    }
    results = {label: ModelWithLoadings(model=model) for label, model in models.items()}
    teachers = _teachers(ranking, models)
    if terms is None and not teachers:
        return results
    is_base = in_base(training.rows, training.template, training.period)
    base = (terms.rows if terms else inputs.prepared.rows).where(is_base)
    target = _target(inputs, training, base)
    premiums = {label: TargetPremiums.of(model, target) for label, model in models.items()}
    if terms is None:
        return _compared(inputs, results, teachers, target, premiums, None)

    # With a control of time, only the base period's rows tell how high prices should be.
    sets_level = is_base if terms.period.time_controls else _like_renewals(inputs, training.rows)
    noise = None
    if inputs.experiment.data.cells:
        noise = cell_noise(training.rows, training.template.factors, sets_level)
    shared = _Shared(
        terms=terms,
        training=training,
        target=target,
        level_errors=_level_errors(inputs, terms, training, sets_level),
        noise=noise,
    )
    shares = terms.shares.by_benefit if terms.shares else {}
    pasts = histories(_paid_rows(inputs, terms, ranking), terms.period, sets_level, shares)
    manuals = _manual_tariffs(ranking, teachers)
    for (label, model), past in zip(models.items(), pasts, strict=True):
        filed = manuals.get(label, label)
        teacher = teachers.get(filed, filed)
        if not (is_limited(models[filed]) or set(models[filed].used) < set(models[teacher].used)):
            teacher = filed = label
        own = _own_terms(models[teacher], premiums[teacher].total / premiums[filed].total, shared)
        results[label] = _with_loadings(model, premiums[label], own, past, shared)
    results = _compared(inputs, results, teachers, target, premiums, noise)
    if terms.plans or terms.section.distribution:
        results = add_plans(inputs, terms, ranking, premiums, results)
    best = next(iter(results))
    _comment(best, results[best], premiums[best], shared)
    if terms.in_force:
        charged = charged_label(models)
        _comment_in_force(charged, results[charged])

    sample = inputs.experiment.sample or 1.0
    claims = base_claims(base, training.rows, _index(inputs), inputs.prepared.completion, sample)
    for label, result in results.items():
        assert result.assumptions is not None
        by = inputs.experiment.matrix_by
        rates = rates_by_age(result.model, target, premiums[label], result.assumptions, by)
        results[label] = dataclasses.replace(result, base_claims=claims, rates_by_age=rates)
    return results


def _like_renewals(inputs: PricingInputs, rows: Rows) -> str:
    """Give SQL for the periods whose members have a history, as the target's will. Without, all."""
    periods = periods_with_history(rows, inputs.prepared.applied.history)
    return among(periods) if periods else "true"


def _target(inputs: PricingInputs, training: TrainingCells, base: Rows) -> Target:
    terms = inputs.terms
    scale = training.period.exposure_scale / (inputs.experiment.sample or 1.0)
    enrolment = terms.enrolment if terms else None
    further = terms.in_force.groups if terms and terms.in_force else None
    return target_of(base, training.template, enrolment, further, scale)


def _index(inputs: PricingInputs) -> dict[str, float]:
    """Give the multiplier by which each period's cost was restated."""
    index = inputs.experiment.data.index
    prepared = inputs.prepared
    if index is None:
        return {}
    return index_factors(index, prepared.portfolio.periods, prepared.base_period)


def _teachers(ranking: RankedModels, models: Mapping[str, PricingModel]) -> dict[str, str]:
    """Name, for each tariff, the model that knows its cells' cost: its teacher, or a better one."""
    teachers = {}
    better: list[str] = []
    for swept in ranking.models:
        label = swept.spec.label
        if not has_own_table(models[label]):
            better.append(label)
        elif (named := swept.spec.params.get("teacher")) in models:
            teachers[label] = str(named)
        elif others := [each for each in better if each != "flat"]:
            teachers[label] = others[0]
    return teachers


def _manual_tariffs(ranking: RankedModels, tariffs: Collection[str]) -> dict[str, str]:
    """Name the tariff of each model that rates groups on top of one, and so shares its factors."""
    return {
        swept.spec.label: str(swept.spec.params["teacher"])
        for swept in ranking.models
        if swept.spec.estimator == "experience" and swept.spec.params.get("teacher") in tariffs
    }


def _compared(
    inputs: PricingInputs,
    results: Mapping[str, ModelWithLoadings],
    teachers: Mapping[str, str],
    target: Target,
    premiums: Mapping[str, TargetPremiums],
    noise: CellNoise | None,
) -> dict[str, ModelWithLoadings]:
    """Set each tariff beside its cells' own cost, and every model beside any premiums in force."""
    terms = inputs.terms
    in_force = terms.in_force if terms else None
    found = dict(results)
    for label, result in results.items():
        if not (in_force or label in teachers):
            continue
        model = result.model
        assumptions = result.assumptions or Assumptions()
        for_claims = premiums[label].payments(assumptions)
        teacher = teachers.get(label, label)
        cost = at_own_levels(results[teacher].model, target, premiums[teacher]).payments(
            assumptions
        )
        cost = cost * ((target.exposure @ for_claims) / (target.exposure @ cost))
        price = for_claims / assumptions.for_claims
        cells = CellPrices(price=price, for_claims=for_claims, cost=cost)
        if in_force and in_force.table:
            table = in_force.table
            grid = MatrixRows(table.cells.rows_for(target.groups, "tariff"), table.labels)
        else:
            grid = matrix_rows(model.factors, target.codes, inputs.experiment.matrix_by)
        if not (terms and in_force and result.risk):
            found[label] = dataclasses.replace(result, comparison=subsidies(grid, target, cells))
            continue
        outlook = result.risk.outlook
        steady = noise.steady if noise else 0.0
        spreads = outlook.spreads(target.exposure, cost / result.risk.cost_sharing, steady)
        comparison = compare(in_force, grid, target, cells, spreads, outlook.level_error)
        periods = inputs.prepared.portfolio.periods
        by_year = in_force.loss_ratios(terms.period, periods, _index(inputs))
        by_year[["cost", "loss_ratio"]] *= result.risk.cost_sharing
        found[label] = dataclasses.replace(
            result,
            model=dataclasses.replace(model, renewal=comparison.renewal),
            comparison=dataclasses.replace(comparison, by_year=by_year),
        )
    return found


def _level_errors(
    inputs: PricingInputs, terms: PremiumTerms, training: TrainingCells, sets_level: str
) -> dict[str, float]:
    errors = {}
    rows = training.rows.where(sets_level)
    # A line's value at the target leans on the last year about as much as on all together. So do
    # prices from history, as that year's members have the longest, like the target's.
    follows_line = terms.trend and (terms.trend.estimated or terms.trend.anchor)
    if follows_line or inputs.prepared.applied.history:
        rows = rows.where(terms.period.in_span)
    # A deductible stays put, so the plan bears more than its share of a change in claims' size.
    leverage = terms.shares.leverage if terms.shares else 1.0
    if inputs.shocked and inputs.shocked.correction.draws:
        costs = rows.sums({"cost": rows.total("cost")}, {"period": "period"})
        by_period = dict(zip(costs["period"], costs["cost"], strict=True))
        errors["shock"] = inputs.shocked.correction.level_error(by_period)
    if completion := inputs.prepared.completion:
        periods = rows.distinct("period") - {None}
        errors["completion"] = leverage * completion.relative_error(periods)
    if terms.trend:
        errors["trend"] = leverage * terms.trend.error
    return errors


def _own_terms(sets_total: PricingModel, ratio: float, shared: _Shared) -> PremiumTerms:
    """Settle the factors that differ between models.

    `sets_total` is the model itself, or the teacher of a limited tariff. The tariff has its
    teacher's total on the fitted rows, but cannot follow a change in what it may not charge for.
    On the target's members, the teacher's total is `ratio` times its own.
    """
    terms = shared.terms
    trend = terms.trend
    factors = dict(terms.assumptions.factors)
    if trend and trend.anchor:
        periods, needed = trend.anchor
        rows = shared.training.rows.where(among(periods))
        latest = TargetPremiums.of(sets_total, target_of(rows, sets_total, None, None))
        trend = dataclasses.replace(trend, to_base=needed * latest.exposure.sum() / latest.total)
        factors |= trend.factors
    if abs(ratio - 1) > _SAME_TOTAL:
        factors = {("frequency", "uncharged_mix"): ratio - 1} | factors
    assumptions = dataclasses.replace(terms.assumptions, factors=factors)
    return dataclasses.replace(terms, trend=trend, assumptions=assumptions)


def _with_loadings(
    model: PricingModel,
    premiums: TargetPremiums,
    terms: PremiumTerms,
    past: Residuals,
    shared: _Shared,
) -> ModelWithLoadings:
    if shared.noise:
        past = shared.noise.onto(past)
    outlook = shared.outlook_of(premiums, terms.assumptions, past)
    asked = terms.section.margin
    if model.premium_only and isinstance(asked, Margin) and asked.method == "bernoulli":
        # Without a frequency there is no chance of a claim.
        asked = asked.model_copy(update={"method": "members"})
    classic = _classic(model, outlook.expected, terms, shared.target)
    risk = risk_of(outlook, float(premiums.exposure.sum()), asked, classic)
    assumptions = dataclasses.replace(terms.assumptions, margin=risk.margin)
    sharing = assumptions.cost_sharing
    if assumptions.benefit_shares:
        sharing = float(premiums.exposure @ premiums.payments(assumptions)) / outlook.expected
    return ModelWithLoadings(
        model=dataclasses.replace(model, loadings=assumptions.loadings()),
        assumptions=assumptions,
        risk=dataclasses.replace(risk, level_errors=shared.level_errors, cost_sharing=sharing),
        uniform=_uniform(shared.training),
        trend=terms.trend,
    )


def _uniform(training: TrainingCells) -> dict[str, float]:
    sample = training.sample
    cost = sample["cost"].sum()
    found = {"uniform_premium": float(cost / sample["exposure"].sum())}
    if training.template.insured_value:
        found["uniform_rate"] = float(cost / (sample["exposure"] * sample.insured_value).sum())
    return found


def _classic(
    model: PricingModel, expected: float, terms: PremiumTerms, target: Target
) -> dict[str, TotalCost]:
    classic = {}
    for name, moments in terms.claim_moments.items():
        classic[name] = poisson_total(expected / terms.claim_moments["poisson"][0], moments)
    if model.insured_value and not model.premium_only:
        prices = model.price(target.codes, target.insured_value)
        rates = (prices[part] * terms.assumptions.trend(part) for part in ("frequency", "severity"))
        if total := bernoulli_risks(target, *rates):
            classic["bernoulli"] = total
    return classic


def _comment(
    label: str, best: ModelWithLoadings, premiums: TargetPremiums, shared: _Shared
) -> None:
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
    if risk.method in risk.classic and risk.coverage < risk.confidence - _COVERAGE_SLACK:
        warn(
            f"premium.margin: the {risk.method} formula gives {risk.margin:.2%}, which by members' "
            f"own costs is enough with probability {risk.coverage:.1%}. {risk.confidence:.1%} "
            f"takes {risk.minimum_margin:.2%}: leave out `method` to charge that."
        )
    if risk.method == "members" and noise and not noise.repeated:
        steady = shared.outlook_of(premiums, shared.terms.assumptions, noise.at(1.0))
        least = steady.margin(risk.confidence)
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


def _comment_in_force(label: str, result: ModelWithLoadings) -> None:
    assert result.comparison is not None
    total = result.comparison.total
    if not 1 / _PLAUSIBLE_LOSS_RATIO < total["loss_ratio"] < _PLAUSIBLE_LOSS_RATIO:
        unit = "exposure and of insured value" if result.model.insured_value else "exposure"
        warn(
            f"premium.current: its expected loss ratio is {total['loss_ratio']:.1%}. "
            f"Check that its premiums are per unit of {unit}."
        )
    if shortfall := total.get("shortfall"):
        warn(
            f"premium.current.max_increase: with every premium up by {total['max_increase']:.1%}, "
            f"{label} has a shortfall of {shortfall:,.0f}, or "
            f"{shortfall / total['needed_total']:.1%} of the {total['needed_total']:,.0f} needed. "
            f"It takes a limit of {total['change']:.1%} to reach that."
        )


def _paid_rows(
    inputs: PricingInputs, terms: PremiumTerms, ranking: RankedModels
) -> list[PricedRows]:
    """Give the rows that the saved models are fitted on, with the cost that the plan would pay."""
    parts = [out_of_fold_rows(inputs, ranking, as_quoted=False)]
    if ranking.training is not inputs.training:
        parts.append(rows_of_test(inputs, ranking, as_quoted=False))
    sharing = terms.section.cost_sharing
    if not (isinstance(sharing, CostSharing) and terms.all_claims and terms.shares):
        return parts
    trend = terms.assumptions.trend("severity")
    return [
        dataclasses.replace(
            part, rows=paid_by_plan(part.rows, terms.all_claims, sharing, terms.shares, trend)
        )
        for part in parts
    ]
