"""Checks of the best model's prices against costs that it had not seen."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlpricing.evaluation.pricing.held_out import HeldOut
from mlpricing.evaluation.pricing.results import ModelResult
from mlpricing.evaluation.production.actual_expected import gamma_interval
from mlpricing.evaluation.production.segments import SegmentSums
from mlpricing.report.answer import LATER_PERIODS, PriceCheck
from mlpricing.report.words import counted, listed, readable
from mlpricing.scoring.factors import Group
from mlpricing.tasks.pricing.fitting import RankedModels
from mlpricing.tasks.pricing.reading import PricingInputs

# The chance that a check doubts right prices, however many levels it looks at.
_FALSE_ALARM = 0.001
# A smaller miss is no doubt, however sure it is: no model of a large portfolio is exact.
_TOLERANCE = 0.05
_MOST_NAMED = 3


def check_prices(
    inputs: PricingInputs, ranking: RankedModels, best: ModelResult, segments: Sequence[SegmentSums]
) -> list[PriceCheck]:
    """Judge the level of the prices, and each level of each factor and segment."""
    folded = ranking.folded
    checks = [_by_factor(best, folded, "out-of-fold rows", 1.0)]
    projection = best.test_projection
    if tested := ranking.tested.held_out:
        # The prices rest on a sample too.
        widening = 1 + tested.exposure.sum() / folded.exposure.sum()
        if projection != 1:
            projected = {best.label: tested.premiums[best.label] * projection}
            tested = dataclasses.replace(tested, premiums=projected)
        checks.insert(0, _overall(best.label, tested, widening, projection))
        checks.append(_by_factor(best, tested, "test rows", widening))
    else:
        checks.append(PriceCheck.not_made("test rows", "No rows were kept back for a test."))
    if segments:
        checks.append(_by_segment(best.label, segments, folded))
    return [*checks, *_later_periods(inputs, best, projection)]


def _overall(label: str, tested: HeldOut, widening: float, projection: float) -> PriceCheck:
    whole = np.zeros(len(tested.cost), int)
    usual = _ratios(tested, label, whole, 0.05, widening)
    if usual.empty:
        return PriceCheck.not_made(
            "level", "The test rows are too few to judge the level of prices."
        )
    ratio, lower, upper = usual.iloc[0]
    prices = "prices" if projection == 1 else "projected prices"
    text = (
        f"The test rows cost {ratio:.0%} of {label}'s {prices} "
        f"(95% interval {lower:.0%} to {upper:.0%})."
    )
    if projection != 1:
        text += f" Those hold a trend of {projection - 1:+.1%}."
    _, least, most = _ratios(tested, label, whole, _FALSE_ALARM, widening).iloc[0]
    if abs(ratio - 1) > _TOLERANCE and not least <= 1 <= most:
        side = "low" if ratio > 1 else "high"
        return PriceCheck.doubting("level", f"{text} The prices were too {side}, beyond chance.")
    return PriceCheck.passing("level", text)


def _by_factor(best: ModelResult, held: HeldOut, rows: str, widening: float) -> PriceCheck:
    """Judge the levels of the factors that the model prices by. It leaves out others by design."""
    subject = f"factors on {rows}"
    used = {factor.name for factor in best.model.used if not isinstance(factor, Group)}
    if best.swept.spec.estimator == "flat" or not used:
        return PriceCheck.not_made(
            "factors", f"{best.label} uses no factor, so no level was compared."
        )
    columns = [at for at, factor in enumerate(held.factors) if factor.name in used]
    miss = _FALSE_ALARM / sum(len(held.factors[at].labels) for at in columns)
    tables = []
    present = 0
    for at in columns:
        factor = held.factors[at]
        places = factor.positions(held.codes[:, at])
        present += int(np.count_nonzero(np.bincount(places)))
        table = _ratios(held, best.label, places, miss, widening)
        levels = [factor.labels[place] for place in table.index]
        tables.append(table.assign(column=factor.name, level=levels))
    overall = held.cost.sum() / (held.premiums[best.label] @ held.exposure)
    where = f"On the {rows}"
    return _judged(subject, where, best.label, pd.concat(tables), present, overall)


def _by_segment(label: str, segments: Sequence[SegmentSums], folded: HeldOut) -> PriceCheck:
    miss = _FALSE_ALARM / sum(len(own.segment.labels) for own in segments)
    table = pd.concat([own.table(folded.small, miss=miss) for own in segments])
    table = table[table["model"] == label]
    judged = table[table["ratio"].notna() & np.isfinite(table["upper"])]
    overall = judged["actual"].sum() / judged["expected"].sum() if len(judged) else 1.0
    return _judged("segments", "Among the segments", label, judged, len(table), overall)


def _judged(
    subject: str, where: str, label: str, levels: pd.DataFrame, present: int, overall: float
) -> PriceCheck:
    """Name the `levels` that are off, both from their price and from the `overall` ratio."""
    if levels.empty:
        return PriceCheck.not_made(subject, f"{where}, no level has enough members to be judged.")
    off = levels[_is_off(levels, 1.0) & _is_off(levels, overall)]
    if off.empty:
        among = counted(len(levels), "level")
        text = f"{where}, none of {among} is shown to be more than {_TOLERANCE:.0%} off its price."
        unseen = (levels["ratio"] * (1 + _TOLERANCE) / levels["lower"] - 1).median()
        if np.isfinite(unseen):
            text += f" In a typical one, a miss of under {unseen:.0%} would pass."
        if present > len(levels):
            text += f" Too small to judge: {present - len(levels):,} more."
        return PriceCheck.passing(subject, text)
    worst = off.iloc[np.argsort(-np.abs(off["ratio"].to_numpy() - 1), kind="stable")]
    named = [
        f"{level.ratio:.0%} where {level.column} is {level.level}"
        for level in worst.head(_MOST_NAMED).itertuples()
    ]
    text = f"{where}, the cost as a share of {label}'s price is {listed(named)}."
    text += " That is beyond chance."
    if len(off) > _MOST_NAMED:
        text += f" So is the miss at {counted(len(off) - _MOST_NAMED, 'more level')}."
    return PriceCheck.doubting(subject, readable(text))


def _ratios(
    held: HeldOut, label: str, groups: np.ndarray, miss: float, widening: float
) -> pd.DataFrame:
    """Give actual over expected cost, with bounds, for each group that is large enough."""
    actual, priced = held.by_group(groups)
    actual = actual[actual["relative_error"].notna()]
    cost = (actual["actual"] * actual["exposure"]).to_numpy()
    expected = priced[label][actual.index] * actual["exposure"]
    variance = (cost * actual["relative_error"].to_numpy()) ** 2 * widening
    lower, upper = gamma_interval(cost, variance, miss)
    bounds = {"ratio": cost, "lower": lower, "upper": upper}
    return pd.DataFrame(bounds, actual.index).div(expected, axis=0)


def _is_off(levels: pd.DataFrame, ratio: float) -> pd.Series:
    above = levels["lower"] > ratio * (1 + _TOLERANCE)
    return above | (levels["upper"] < ratio * (1 - _TOLERANCE))


def _later_periods(inputs: PricingInputs, best: ModelResult, projection: float) -> list[PriceCheck]:
    """Say what only a backtest can show. Its own check takes the place of this one."""
    experiment = inputs.experiment
    is_later = experiment.split.from_period is not None
    assumptions = best.with_loadings.assumptions
    untried = []
    if assumptions and assumptions.projection != 1 and projection == 1:
        untried.append("the trend")
    if assumptions and assumptions.margin:
        untried.append("the margin")
    if untried:
        text = f"No later period has tried {listed(untried)}. A backtest would."
    elif is_later or experiment.cv.rolling:
        return []
    else:
        text = "No later period was priced, so nothing shows how the prices hold up over time."
    return [PriceCheck.not_made(LATER_PERIODS, text)]
