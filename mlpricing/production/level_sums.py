"""Summing observed rows by factor and by period, for `monitor`."""

import functools

import numpy as np

from mlpricing.evaluation.production.monitoring import MEASURES, OVERALL, LevelSums
from mlpricing.production.observed_rows import ObservedRows
from mlpricing.scoring.factors import MISSING, Factor

UNSEEN = "(unseen)"


def tally(observed: ObservedRows) -> tuple[list[LevelSums], float]:
    """The sums overall, by factor and by period, and Kish's effective number of members."""
    stored = observed.models[0]
    periods = observed.portfolio.periods
    weights = np.zeros(2)
    measures = ("cost",) if stored.model.premium_only else MEASURES
    sums = functools.partial(LevelSums, measures=measures, unpaid=observed.unpaid_error())
    overall = sums(OVERALL, [OVERALL])
    by_factor = [
        sums(*_levels(own, stored.record.mix[own.name]), origin=own.origin)
        for own in stored.model.rated
    ]
    unpaid = np.array([observed.unpaid_error([period]) for period in periods])
    by_period = [sums("(period)", periods, unpaid=unpaid)] if len(periods) > 1 else []
    for batch in observed.batches():
        (expected,) = batch.expected
        amounts = {"claims": (batch.claims, expected.claims), "cost": (batch.cost, expected.cost)}
        levels = [(overall, np.zeros_like(batch.member)), *((g, batch.period) for g in by_period)]
        for grouping in by_factor:
            level = expected.positions[grouping.name]
            for kind, label in (("missing", MISSING), ("unseen", UNSEEN)):
                marked = expected.marks[grouping.name].get(kind, False)
                level = np.where(marked, grouping.labels.index(label), level)
            levels.append((grouping, level))
        for grouping, level in levels:
            grouping.add(batch.member, level, batch.exposure, amounts)
        weight = np.bincount(batch.member, batch.weight) / np.bincount(batch.member)
        weights += weight.sum(), weight @ weight
    return [overall, *by_factor, *by_period], weights[0] ** 2 / weights[1]


def _levels(factor: Factor, mix: list[float]) -> tuple[str, list[str], np.ndarray]:
    """Values that the model only stands in for are groups of their own."""
    labels = list(dict.fromkeys([*factor.labels, MISSING, UNSEEN]))
    return factor.name, labels, np.pad(mix, (0, len(labels) - len(mix)))
