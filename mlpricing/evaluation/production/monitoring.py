"""Actual against expected for every level of every factor, and the drift of the mix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from mlpricing.data.small_cells import SmallCells
from mlpricing.evaluation.production.actual_expected import (
    LEAST_CLAIMANTS,
    ActualExpected,
    stability_index,
)
from mlpricing.scoring.factors import MISSING, Origin

# The customary mark of a major shift in the population stability index.
DRIFT_LIMIT = 0.25
OVERALL = "(all)"
# All the rows again, against prices that hold the controls at the base period's mix.
AS_CHARGED = "(as charged)"
PERIOD = "(period)"
# A change counts as one that can be seen if it is a breach this often, as is customary.
POWER = 0.8
MEASURES = ("claims", "cost")


@dataclass
class LevelSums:
    """Running sums by the levels of one factor. `trained` is their exposure in training."""

    name: str
    labels: Sequence[str]
    trained: np.ndarray | None = None
    measures: Sequence[str] = MEASURES
    # The relative standard error that the completion of unpaid claims leaves in each level.
    unpaid: np.ndarray | float = 0.0
    origin: Origin = Origin.ROW
    exposure: np.ndarray = field(init=False)
    deviations: dict[str, ActualExpected] = field(init=False)

    def __post_init__(self) -> None:
        self.exposure = np.zeros(len(self.labels))
        self.deviations = {measure: ActualExpected(len(self.labels)) for measure in self.measures}

    def add(
        self,
        member: np.ndarray,
        level: np.ndarray,
        exposure: np.ndarray,
        amounts: Mapping[str, tuple[np.ndarray, np.ndarray]],
    ) -> None:
        """`amounts` holds each row's actual and expected amount, for each of `measures`."""
        self.exposure += np.bincount(level, exposure, len(self.labels))
        for measure, deviations in self.deviations.items():
            deviations.add(member, level, *amounts[measure])


def actual_against_expected(
    groupings: Sequence[LevelSums],
    trained: float,
    false_alarms: float,
    tolerance: float,
    small: SmallCells | None = None,
) -> pd.DataFrame:
    """Make a row for each measure and level. The first grouping is the whole portfolio.

    The intervals hold all at once with probability 1 - `false_alarms` (Šidák's correction).
    The model's prices rest on a sample too, of exposure `trained`, and they allow for its noise.
    `detectable` is the rise that would be a breach with probability `POWER`.
    A `small` group has only its exposure and what was expected of it.
    """
    tests = sum(len(own.measures) * int((own.exposure > 0).sum()) for own in groupings)
    miss = 1 - (1 - false_alarms) ** (1 / tests)
    tables = []
    for grouping in groupings:
        share = np.full(len(grouping.labels), grouping.exposure.sum() / trained)
        if grouping.trained is not None:
            np.divide(grouping.exposure, grouping.trained, out=share, where=grouping.trained > 0)
        for measure, own in grouping.deviations.items():
            hidden = (small or SmallCells()).hidden(own.members, grouping.exposure)
            found = own.actual, own.ratio, *own.interval(miss, 1 + share, grouping.unpaid)
            actual, ratio, lower, upper = (np.where(hidden, np.nan, each) for each in found)
            is_judged = ~hidden & (own.claimants_by_group >= LEAST_CLAIMANTS)
            detectable = np.full(len(ratio), np.nan)
            detectable[is_judged] = _detectable(ratio[is_judged], lower[is_judged], miss, tolerance)
            columns = {
                "factor": grouping.name,
                "level": grouping.labels,
                "measure": measure,
                "exposure": grouping.exposure,
                "actual": actual,
                "expected": own.expected,
                "ratio": ratio,
                "lower": lower,
                "upper": upper,
                "breach": (lower > 1 + tolerance) | (upper < 1 - tolerance),
                "detectable": detectable,
            }
            tables.append(pd.DataFrame(columns)[grouping.exposure > 0])
    return pd.concat(tables, ignore_index=True)


def _detectable(ratio: np.ndarray, lower: np.ndarray, miss: float, tolerance: float) -> np.ndarray:
    """Find the rise whose lower bound clears the tolerance with probability `POWER`.

    On a scale of logarithms the bound lies z standard errors below the ratio.
    """
    z = stats.norm.isf(miss / 2)
    with np.errstate(divide="ignore", over="ignore"):
        rise = (1 + tolerance) * (ratio / lower) ** (1 + stats.norm.ppf(POWER) / z) - 1
    return np.where(np.isfinite(rise), rise, np.nan)


def overall(table: pd.DataFrame) -> pd.DataFrame:
    """The whole portfolio's rows of `actual_against_expected`."""
    return table[table["factor"] == OVERALL]


def drift(groupings: Sequence[LevelSums], members: float) -> pd.DataFrame:
    """Each level's share of exposure in training and now, with its factor's stability index."""
    tables = []
    for grouping in groupings:
        if (trained := grouping.trained) is None:
            continue
        present = (trained > 0) | (grouping.exposure > 0)
        before = trained[present]
        after = grouping.exposure[present]
        labels = np.asarray(grouping.labels)[present]
        # The first period of training has no history, so it overstates the share of new members.
        counted = (labels != MISSING) | (not grouping.origin.is_history)
        both = before[counted].any() and after[counted].any()
        index = stability_index(before[counted], after[counted]) if both else 0.0
        # With few members the index is large by chance: n times it is about chi-squared.
        chance = stats.chi2.isf(1e-4, max(len(before) - 1, 1)) / members
        columns = {
            "factor": grouping.name,
            "level": labels,
            "training_share": before / before.sum(),
            "share": after / after.sum(),
            "stability_index": index,
            # A factor from all of a member's past moves with every period, whoever is covered.
            "breach": index > max(DRIFT_LIMIT, 3 * chance) and not grouping.origin.accumulates,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
