"""What members are expected to cost where limits keep their premiums from saying so."""

import dataclasses

import numpy as np
from scipy.optimize import minimize

from mlpricing.premium.plans.scenarios import MemberYears
from mlpricing.premium.target import TargetPremiums
from mlpricing.scoring.plans import Cover, covered_part

# Enough to keep the curve level where premiums differ only from fold to fold.
_PENALTY = 1e-5


def calibrate(
    years: MemberYears, target: TargetPremiums, cover: Cover
) -> tuple[MemberYears, TargetPremiums]:
    """Replace the premiums of `cover` by the cost of members with such premiums. Totals stay.

    The logarithm of actual over expected cost is a parabola in that of the premium, fitted by the
    Poisson likelihood.
    """
    logs = np.log(years.premium)
    expected = years.weight * years.premium / (years.weight @ years.premium)
    actual = years.weight * years.cost / (years.weight @ years.cost or 1.0)
    if not actual.any():
        return years, target
    centre = expected @ logs

    def powers(premium: np.ndarray) -> np.ndarray:
        return np.vander(np.clip(np.log(premium), logs.min(), logs.max()) - centre, 3)

    design = powers(years.premium)

    def loss(terms: np.ndarray) -> tuple[float, np.ndarray]:
        curve = design @ terms
        fitted = expected * np.exp(curve)
        value = fitted.sum() - actual @ curve + _PENALTY * terms @ terms
        return value, (fitted - actual) @ design + 2 * _PENALTY * terms

    terms = minimize(loss, np.zeros(3), jac=True).x
    covered = covered_part(target.by_benefit, cover)
    times = np.exp(powers(covered) @ terms)
    times *= (target.exposure @ covered) / (target.exposure @ (covered * times))
    moved = {benefit: target.by_benefit[benefit] * times for benefit in cover or target.by_benefit}
    return (
        dataclasses.replace(years, premium=years.premium * np.exp(design @ terms)),
        dataclasses.replace(target, by_benefit={**target.by_benefit, **moved}),
    )
