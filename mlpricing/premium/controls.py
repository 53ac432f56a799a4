"""Controls: averaged over the base period in a price, and at a row's own level in a score."""

import dataclasses

import numpy as np

from mlpricing.data.database import literal
from mlpricing.data.training.rows import Rows
from mlpricing.premium.period import PricePeriod
from mlpricing.premium.target import Target, TargetPremiums, target_of
from mlpricing.scoring.factors import MISSING, Numeric
from mlpricing.scoring.forms.rates import Rates
from mlpricing.scoring.model import PricingModel, over_benefits


def in_base(rows: Rows, template: PricingModel, period: PricePeriod) -> str:
    """Give SQL for the rows that prices stand for. Without periods, a control may tell."""
    tests = [period.in_span]
    for factor in template.factors:
        if factor.name in period.time_controls and not period.span:
            column = rows.columns[factor.name]
            code = template.held[factor.name]
            if isinstance(factor, Numeric):
                tests.append(f"{column} = {literal(code)}")
            elif not factor.edges:
                tests.append(f"{column} = {literal(factor.labels[int(code)])}")
    return f"coalesce({' AND '.join(tests)}, false)"


def base_mix(rows: Rows, template: PricingModel, period: PricePeriod) -> Target | None:
    """Give the base period's cells, unless each control has only the level that is held."""
    if set(template.held) <= set(period.time_controls) and len(period.span) <= 1:
        return None
    within = rows.where(in_base(rows, template, period))
    cells = target_of(within if within.one("count(*)")[0] else rows, template, None, None)
    held = template.holding_controls(cells.codes)
    return None if np.array_equal(held, cells.codes, equal_nan=True) else cells


def with_control_mix(model: PricingModel, base: Target | None) -> PricingModel:
    """Scale the model's prices to add up to what its members cost at their own levels."""
    if base is None:
        return model
    own = dataclasses.replace(model, held={}).benefit_rates(base.codes, base.insured_value)
    held = model.benefit_rates(base.codes, base.insured_value)
    mix = {}
    for benefit in model.estimators:
        frequency = own[benefit][0] @ base.exposure / (held[benefit][0] @ base.exposure)
        costs = [np.multiply(*rates[benefit]) @ base.exposure for rates in (own, held)]
        mix[benefit] = float(frequency), float(costs[0] / costs[1] / frequency)
    return dataclasses.replace(model, control_mix=mix)


def at_own_levels(model: PricingModel, target: Target, held: TargetPremiums) -> TargetPremiums:
    """Price each cell at its own levels of the controls. `held` has its premiums as charged."""
    if not model.control_mix:
        return held
    return TargetPremiums.of(dataclasses.replace(model, held={}), target)


def own_rates(
    model: PricingModel,
    period: PricePeriod,
    codes: np.ndarray,
    insured_value: np.ndarray | float,
    unfitted: np.ndarray | bool,
) -> Rates:
    """Give the rates that rows are scored on: each control is at the level in `codes`.

    A level that was not fitted must have the held code there. Rows of `unfitted` periods take
    the mean over the months that prices stand for, and not the last month with its season.
    """
    free = dataclasses.replace(model, held={})

    def rates_of(own: np.ndarray) -> Rates:
        return Rates(*over_benefits(list(free.benefit_rates(own, insured_value).values())))

    frequency, severity = rates_of(codes)
    for column, factor in enumerate(model.factors):
        months = [at for at, label in enumerate(factor.labels) if label in period.span]
        if factor.name in period.time_controls and len(months) > 1 and np.any(unfitted):
            moved = codes.copy(order="K")
            means = np.zeros((2, len(codes)))
            for month in months:
                moved[:, column] = month
                means += np.cumprod(rates_of(moved), axis=0) / len(months)
            frequency = np.where(unfitted, means[0], frequency)
            severity = np.where(unfitted, means[1] / means[0], severity)
    return Rates(frequency, severity)


def with_fitted_levels(rows: Rows, template: PricingModel) -> Rows:
    """Put each control at its held level where a row's own was not fitted."""
    replaced = []
    for factor in template.factors:
        if (code := template.held.get(factor.name)) is None:
            continue
        column = rows.columns[factor.name]
        if isinstance(factor, Numeric):
            outside = f"{column} NOT BETWEEN {literal(factor.low)} AND {literal(factor.high)}"
            replaced.append(f"if({outside}, {literal(code)}, {column}) AS {column}")
        elif not factor.edges:
            known = ", ".join(map(literal, (*factor.labels, *factor.pooled)))
            unseen = f"coalesce({column}, {literal(MISSING)}) NOT IN ({known})"
            replaced.append(
                f"if({unseen}, {literal(factor.labels[int(code)])}, {column}) AS {column}"
            )
    source = f"(SELECT * REPLACE ({', '.join(replaced)}) FROM {rows.source})"
    return dataclasses.replace(rows, source=source) if replaced else rows
