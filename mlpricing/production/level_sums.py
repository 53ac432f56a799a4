"""Summing observed rows by factor, by segment and by period, for `monitor`."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from mlpricing.data.accounting.carried import segment_values
from mlpricing.evaluation.production.monitoring import (
    AS_CHARGED,
    MEASURES,
    OVERALL,
    PERIOD,
    LevelSums,
)
from mlpricing.evaluation.production.segments import Segment
from mlpricing.production.observed_rows import MemberBatch, ObservedRows
from mlpricing.scoring.factors import MISSING, Factor

UNSEEN = "(unseen)"


@dataclass(frozen=True)
class LevelTally:
    """`groupings` opens with the whole portfolio. `members` is Kish's effective number."""

    groupings: list[LevelSums]
    members: float
    # The groupings that `data.segments` asks for, and the controls that are priced at a mix.
    segments: list[str]
    controls: list[str]


def tally(observed: ObservedRows, min_members: int) -> LevelTally:
    """Sum the actual and the expected amounts overall, and by factor, segment and period."""
    stored = observed.models[0]
    periods = observed.portfolio.periods
    measures = ("cost",) if stored.model.premium_only else MEASURES
    sums = functools.partial(LevelSums, measures=measures, unpaid=observed.unpaid_error())
    overall = sums(OVERALL, [OVERALL])
    controls = member_controls(observed)
    charged = [sums(AS_CHARGED, [OVERALL], measures=("cost",))] if controls else []
    factors = [*stored.model.rated, *(own for own in stored.model.factors if own.name in controls)]
    by_factor = [
        sums(*_levels(own, stored.record.mix[own.name]), origin=own.origin) for own in factors
    ]
    segments = _segments(observed, min_members)
    # A segment that is a factor too is shown by the factor's levels, unless it has its own bands.
    names = {factor.name for factor in factors}
    specs = observed.data.segment_specs
    apart = {
        f"{own.name} (segment)" if own.name in names else own.name: own
        for own in segments
        if own.name not in names or specs[own.name]
    }
    by_segment = [sums(name, own.labels) for name, own in apart.items()]
    unpaid = np.array([observed.unpaid_error([period]) for period in periods])
    by_period = [sums(PERIOD, periods, unpaid=unpaid)] if len(periods) > 1 else []

    weights = np.zeros(2)
    places = {f"segment_{place}": own.sql for place, own in enumerate(apart.values())}
    for batch in observed.batches(extra=places):
        (expected,) = batch.expected
        amounts = {"claims": (batch.claims, expected.claims), "cost": (batch.cost, expected.cost)}
        everyone = np.zeros_like(batch.member)
        levels = [(overall, everyone), *((grouping, batch.period) for grouping in by_period)]
        for grouping in by_factor:
            level = expected.positions[grouping.name]
            for kind, label in (("missing", MISSING), ("unseen", UNSEEN)):
                marked = expected.marks[grouping.name].get(kind, False)
                level = np.where(marked, grouping.labels.index(label), level)
            levels.append((grouping, level))
        for grouping, column in zip(by_segment, places, strict=True):
            levels.append((grouping, batch.extra[column].astype(np.intp)))
        for grouping, level in levels:
            grouping.add(batch.member, level, batch.exposure, amounts)
        for grouping in charged:
            costs = {"cost": (batch.cost, charged_cost(observed, batch))}
            grouping.add(batch.member, everyone, batch.exposure, costs)
        weight = np.bincount(batch.member, batch.weight) / np.bincount(batch.member)
        weights += weight.sum(), weight @ weight
    groupings = [overall, *charged, *by_factor, *by_segment, *by_period]
    asked = [*(own.name for own in segments if own not in apart.values()), *apart]
    return LevelTally(groupings, weights[0] ** 2 / weights[1], asked, controls)


def member_controls(observed: ObservedRows) -> list[str]:
    """Name the first model's controls that describe members, and not the calendar.

    A price stands for the base period's mix of these, so a sicker mix costs more than it pays.
    """
    stored = observed.models[0]
    rows = observed.views[0]
    return [
        name
        for name in stored.model.held
        if name not in stored.period.time_controls
        and len(rows.distinct(f"(period, {rows.columns[name]})")) > len(rows.distinct("period"))
    ]


def charged_cost(observed: ObservedRows, batch: MemberBatch) -> np.ndarray:
    """Give the cost that the first model's quotes pay for, with its controls at their mix.

    Rows from before the base period were not charged these prices, and keep their own levels.
    """
    expected = batch.expected[0]
    period = observed.models[0].period
    periods = observed.portfolio.periods
    if not member_controls(observed) or (period.time_controls and not periods):
        return expected.cost
    is_earlier = [at in period.fitted and at not in period.span for at in periods]
    return np.where(
        np.array(is_earlier or [False])[batch.period], expected.cost, expected.quoted_cost
    )


def _segments(observed: ObservedRows, min_members: int) -> list[Segment]:
    rows = observed.views[0]
    if not observed.data.segment_columns:
        return []
    values = segment_values(rows.connection, rows.source, observed.data, rows.columns)
    keyed = f"(SELECT *, coalesce(member, chr(30) || row_id) AS key FROM {rows.source})"
    rows = dataclasses.replace(rows, source=keyed)
    return [Segment.learn(rows, name, own, min_members) for name, own in values.items()]


def _levels(factor: Factor, mix: list[float]) -> tuple[str, list[str], np.ndarray]:
    """Give values that the model only stands in for a group of their own."""
    labels = list(dict.fromkeys([*factor.labels, MISSING, UNSEEN]))
    return factor.name, labels, np.pad(mix, (0, len(labels) - len(mix)))
