"""The checks that a pricing model must pass before it goes to production."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
from scipy import stats

from mlpricing.config.base import FRAME_PLACEHOLDER
from mlpricing.config.data import DataSection
from mlpricing.data.database import connect
from mlpricing.errors import InputError
from mlpricing.evaluation.production.actual_expected import (
    ActualExpected,
    PairedLoss,
    gamma_interval,
)
from mlpricing.evaluation.production.impact import Impact
from mlpricing.production.new_rows import NewRows
from mlpricing.production.observed_rows import ObservedRows
from mlpricing.production.stored_model import StoredModel
from mlpricing.production.untrained_rows import UntrainedRowFinder
from mlpricing.progress import warn
from mlpricing.scoring.values.headers import bare_name


@dataclass(frozen=True)
class Check:
    """`passed` is None for a check that could not be made and does not stop a promotion."""

    name: str
    passed: bool | None
    detail: str


@dataclass(frozen=True)
class Verdict:
    checks: list[Check] = field(default_factory=list)
    impact: Impact | None = None
    # Which premiums the impact compares, and on which rows.
    impact_title: str = ""


# How often a sound model is refused by chance, for its balance and for its accuracy.
BALANCE_MISS = 0.01
ACCURACY_MISS = 0.025
# With fewer members who claimed, an interval would rest on too little to mean anything.
LEAST_CLAIMANTS = 20
# The share by which the total premium that is charged may move, unless the user says otherwise.
MAX_CHANGE = 0.25
_ADVICE = "Give --data FILE, with rows that are new to both."


def judge(
    candidate: StoredModel,
    production: StoredModel | None,
    new: NewRows,
    test_balance: float | None,
    max_change: float = MAX_CHANGE,
) -> Verdict:
    """Balance and accuracy on rows that neither was fitted on, and the impact on all the rows.

    `test_balance` is the candidate's own, from its run.
    """
    models = [candidate, production] if production else [candidate]
    with connect() as connection:
        try:
            observed = ObservedRows.read(connection, models, new)
        except InputError as error:
            if new.source is not None or new.overrides:
                raise
            reason = f"the run's data cannot be read for this: {error}"
            if candidate.document["data"]["path"] == FRAME_PLACEHOLDER:
                reason = f"{candidate.title} was fitted on a DataFrame, which is not stored"
            return Verdict(_without_rows(models, reason, test_balance))
        unlike = unlike_exposure(observed) + narrower_scope(observed) if production else []
        if any(check.passed is False for check in unlike):
            return Verdict(unlike)
        finder = UntrainedRowFinder(observed)
        found = [finder.unfitted(*pair) for pair in zip(models, observed.views, strict=True)]
        balance, loss, exposure, impact, periods = _measure(observed, [own.sql for own in found])
    for warning in observed.portfolio.summary.warnings() if new.source is not None else ():
        warn(warning)

    if balance.claimants < LEAST_CLAIMANTS:
        reason = "; ".join(own.reason for own in found if own.reason) or "the rows are few"
        left = f"only {balance.claimants} members with cost" if exposure else "no rows"
        checks = _without_rows(models, f"{reason}. That leaves {left}", test_balance)
        if new.source is not None:
            checks = [Check("rows", False, f"{reason}. That leaves {left} in --data.")]
    else:
        whose = "neither model was" if production else "it was not"
        trust = "" if all(own.verified for own in found) else ", taken on trust"
        rows = f"{exposure:,.0f} of exposure, with {balance.claimants:,} members who had cost,"
        # In a fitted period, the prices share the error of the completion.
        later = periods - set(candidate.period.fitted)
        unpaid = observed.unpaid_error(later) if later else 0.0
        low, high = balance.interval(BALANCE_MISS, 1 + exposure / candidate.record.exposure, unpaid)
        checks = [
            Check("rows", True, f"{rows} that {whose} fitted on{trust}"),
            _balance(
                float(balance.ratio[0]), float(low[0]), float(high[0]), advice=observed.trend_note
            ),
            *([_accuracy(loss)] if production else []),
        ]
    if not production:
        return Verdict(checks)
    names = " to ".join(dict.fromkeys([production.premium_name, candidate.premium_name]))
    title = f"{names}, over {observed.portfolio.summary.used.rows:,} rows"
    return Verdict([*unlike, *checks, _change(impact, names, max_change)], impact, title)


def _change(impact: Impact, names: str, limit: float) -> Check:
    """The other checks see the pure premium alone. This one sees a mistyped loading too."""
    before, after = impact.totals
    change = after / before - 1
    detail = (
        f"the total premium ({names}) moves by {change:+.1%}, and the limit is {100 * limit:g}%"
    )
    within = bool(abs(change) <= limit)
    if not within:
        detail += ". If that is meant, raise --max-change"
    return Check("change", within, detail)


def _measure(
    observed: ObservedRows, unfitted: Sequence[str]
) -> tuple[ActualExpected, PairedLoss, float, Impact, set[str]]:
    """Also the exposure and the periods of the rows that the `unfitted` conditions all mark."""
    candidate = observed.models[0]
    factors = {factor.name: factor for factor in candidate.model.factors}
    by = candidate.experiment(observed.here).matrix_by
    impact = Impact({name: factors[name].labels for name in by})
    balance, loss, exposure = ActualExpected(1), PairedLoss(), 0.0
    seen = np.zeros(len(observed.portfolio.periods) or 1, bool)
    for batch in observed.batches(" AND ".join(f"({sql})" for sql in unfitted)):
        (ours, *others), kept = batch.expected, batch.chosen
        member, cost = batch.member[kept], batch.cost[kept]
        balance.add(member, 0, cost, ours.cost[kept])
        exposure += batch.exposure[kept].sum()
        seen[batch.period[kept]] = True
        for theirs in others:
            loss.add(member, batch.exposure[kept], cost, ours.cost[kept], theirs.cost[kept])
            impact.add(ours.positions, batch.exposure, theirs.premium, ours.premium)
    return balance, loss, exposure, impact, set(compress(observed.portfolio.periods, seen))


def _balance(ratio: float, low: float, high: float, note: str = "", advice: str = "") -> Check:
    """`ratio` and its bounds are of actual over expected cost, the inverse of the balance."""
    bounds = f"{1 / high:.3f} to {1 / low if low else np.inf:.3f}"
    detail = (
        f"expected cost is {1 / ratio:.3f} of actual ({1 - BALANCE_MISS:.0%} interval {bounds})"
    )
    passed = low <= 1 <= high
    if advice and not passed:
        note += f". {advice}"
    return Check("balance", passed, detail + note)


def _accuracy(loss: PairedLoss) -> Check:
    # The same prices from two fits may differ in their last digits, with no noise to excuse it.
    worse = loss.gap > stats.norm.isf(ACCURACY_MISS) * loss.std_error + 1e-9
    detail = (
        f"premium deviance is {abs(loss.gap):.4g} {'above' if loss.gap > 0 else 'below'} "
        f"production's (standard error {loss.std_error:.2g})"
    )
    return accuracy_check(bool(worse), detail)


def accuracy_check(is_worse: bool, detail: str) -> Check:
    if is_worse:
        detail += ": worse beyond sampling noise"
    return Check("accuracy", not is_worse, detail)


def _without_rows(
    models: Sequence[StoredModel], reason: str, test_balance: float | None
) -> list[Check]:
    """Two models cannot be compared. A first one still has the test of its own run."""
    if len(models) > 1:
        detail = f"there are none that neither model was fitted on: {reason}. {_ADVICE}"
        return [Check("rows", False, detail)]
    record = models[0].record
    if record.fitted_on_test_rows or not (test_balance and record.test.get("cost")):
        return [Check("balance", None, f"{reason}. Give --data FILE to check it on new rows.")]
    test_balance *= record.test_trend(math.prod(models[0].projection))
    cost, widening = record.test["cost"], 1 + record.test["exposure"] / record.exposure
    variance = np.array([record.test["variance"] * widening])
    bounds = gamma_interval(np.array([cost]), variance, BALANCE_MISS)
    low, high = (float(bound[0]) / cost / test_balance for bound in bounds)
    return [_balance(1 / test_balance, low, high, ", as its run recorded on the test rows")]


# Two definitions of exposure are one when their totals differ by no more than this share.
_SAME_EXPOSURE = 0.02


def unlike_exposure(observed: ObservedRows) -> list[Check]:
    """Prices are per unit of exposure, so they compare only where the two models' units agree."""
    ours, theirs = (model.experiment(observed.here).data.exposure for model in observed.models)
    in_years = not any(isinstance(each, str | float | int) for each in (ours, theirs))
    if in_years or ours == theirs:
        return []
    defined = " and ".join(
        f"{model.title} {_exposure_text(own)}"
        for model, own in zip(observed.models, (ours, theirs), strict=True)
    )
    defined = f"the two define exposure differently: {defined}"
    try:
        ratio = observed.portfolio.summary.used.exposure / observed.total_exposure(theirs)
    except InputError:
        return [Check("exposure", None, f"{defined}. These rows do not have both.")]
    if abs(ratio - 1) <= _SAME_EXPOSURE:
        return []
    detail = (
        f"{defined}. The same rows have {ratio:.3g} times as much of the first, so their prices "
        "are in different units, and every caller of the model would have to change too."
    )
    return [Check("exposure", False, detail)]


def _exposure_text(exposure: Any) -> str:
    if isinstance(exposure, str):
        return f"by the column {exposure!r}"
    return f"as {exposure:g} a row" if isinstance(exposure, float | int) else "in years of cover"


def narrower_scope(observed: ObservedRows) -> list[Check]:
    """The gate reads the candidate's rows alone, and production may price others too."""
    ours, theirs = (_chosen(model.experiment(observed.here).data) for model in observed.models)
    if not (columns := [column for column, kept in ours.items() if theirs.get(column) != kept]):
        return []
    detail = (
        f"its data.where chooses by {', '.join(columns)}, unlike production's. Members that it "
        "leaves out would get prices that were neither fitted nor checked for them."
    )
    return [Check("scope", None, detail)]


def _chosen(data: DataSection) -> dict[str, Any]:
    period = bare_name(data.period or "")
    return {name: kept for name, kept in (data.where or {}).items() if bare_name(name) != period}
