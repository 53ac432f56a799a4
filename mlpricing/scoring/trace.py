"""The trace of a price: a base rate and multipliers whose product is the quote."""

import math

import numpy as np
from scipy.special import exprel

from .model import PricingModel


def trace_columns(model: PricingModel) -> list[str]:
    """The names of the columns that `explain` gives, in order."""
    return [
        "base_rate",
        *(f"factor_{factor.name}" for factor in model.factors),
        *(["times_insured_value"] if model.insured_value else []),
        *(["loading_excess"] if any(each != 1 for each in model.excess.values()) else []),
        *(f"loading_{step.name}" for step in model.loadings or ()),
    ]


def explain(
    model: PricingModel, codes: np.ndarray, insured_value: np.ndarray | float
) -> dict[str, np.ndarray]:
    """For each encoded row, the columns `trace_columns`.

    Their product is the commercial premium, or the pure premium of a model without loadings.
    A control has a column like any factor, at the level at which it is held.

    Benefits add up where factors multiply. So a factor's log multiplier is the benefits' own,
    weighted by the logarithmic mean of each benefit's base rate and premium. That leaves no
    remainder, and does not depend on the order of the factors.
    """
    codes, count = model.holding_controls(codes), len(codes)
    # By benefit and row: the log base rate, each factor's log multiplier, and the log excess.
    logs = np.array(
        [
            np.column_stack(
                [estimator.contributions(codes), np.full(count, np.log(model.excess[benefit]))]
            )
            for benefit, estimator in model.estimators.items()
        ]
    )
    mixes = np.array([[math.prod(model.mix(benefit))] for benefit in model.estimators])
    bases, steps = np.exp(logs[:, :, 0]) * mixes, logs[:, :, 1:]
    moves, base = steps.sum(axis=2), bases.sum(axis=0)
    total_move = np.log((bases * np.exp(moves)).sum(axis=0) / base)
    weights = bases * exprel(moves) / (base * exprel(total_move))
    *by_factor, excess = np.exp((weights[:, :, None] * steps).sum(axis=0)).T

    columns = {"base_rate": base, "loading_excess": excess}
    columns["times_insured_value"] = np.ones(count) * insured_value
    for factor, multiplier in zip(model.factors, by_factor, strict=True):
        columns[f"factor_{factor.name}"] = multiplier
    premiums = dict(zip(model.estimators, bases * np.exp(moves), strict=True))
    for step in model.loadings or ():
        columns[f"loading_{step.name}"] = np.ones(count) * step.on(premiums)
    return {name: columns[name] for name in trace_columns(model)}
