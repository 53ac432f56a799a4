"""The checks that a pricing model must pass before it goes to production."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from scipy import stats

from mlpricing.config.base import FRAME_PLACEHOLDER
from mlpricing.data.database import connect
from mlpricing.errors import InputError
from mlpricing.evaluation.production.actual_expected import (
    LEAST_CLAIMANTS,
    ActualExpected,
    PairedLoss,
    gamma_interval,
)
from mlpricing.evaluation.production.impact import Impact
from mlpricing.production.checks import ACCURACY_MISS, BALANCE_MISS, Check, accuracy_check
from mlpricing.production.definitions import unlike_definitions
from mlpricing.production.level_sums import charged_cost
from mlpricing.production.new_rows import NewRows
from mlpricing.production.observed_rows import ObservedRows
from mlpricing.production.stored_model import StoredModel
from mlpricing.production.untrained_rows import UntrainedRowFinder
from mlpricing.progress import warn
from mlpricing.scoring.factors import Levels


@dataclass(frozen=True)
class Verdict:
    checks: list[Check] = field(default_factory=list)
    impact: Impact | None = None
    # Which premiums the impact compares, and on which rows.
    impact_title: str = ""


# The share by which the total premium that is charged may move, unless the user says otherwise.
MAX_CHANGE = 0.25
# A new extract has lost claims if it holds less than this share of the cost that production
# expects. In a period that production was fitted on, cost should hardly fall. A later period
# may be low through its season, or through claims that are still to come.
_LEAST_OF_A_FITTED_PERIOD = 0.9
_LEAST_OF_A_LATER_PERIOD = 0.5
# Two fits of one model differ a little, and a test alone then refuses about one retrain in 25.
# So a candidate is worse only by more than an error of this share in every price would make it.
_HARMLESS_ERROR = 0.03
# A level with less of production's exposure may drop out of an extract by chance, or be pooled.
_LEAST_LOST_LEVEL = 0.05
_ADVICE = "Give --data FILE, or `data=` in Python, with the candidate's rows or newer ones."


@dataclass
class _Sums:
    """The `impact` is over all the rows. The rest is over those that no model was fitted on."""

    impact: Impact
    # Against production's prices: all its fitted periods together, then each period by itself.
    by_period: ActualExpected
    balance: ActualExpected = field(default_factory=lambda: ActualExpected(1))
    loss: PairedLoss = field(default_factory=PairedLoss)
    exposure: float = 0.0
    periods: set[str] = field(default_factory=set)
    # Over all the rows, the total premium before and after of each plan that both models price.
    plans: dict[str, np.ndarray] = field(default_factory=dict)


def judge(
    candidate: StoredModel,
    production: StoredModel | None,
    new: NewRows,
    test_balance: float | None,
    max_change: float = MAX_CHANGE,
) -> Verdict:
    """Check balance and accuracy on rows that neither was fitted on, and the impact on all.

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
        unlike = unlike_definitions(observed) if production else []
        if any(check.passed is False for check in unlike):
            return Verdict(unlike)
        finder = UntrainedRowFinder(observed)
        found = [finder.unfitted(*pair) for pair in zip(models, observed.views, strict=True)]
        sums = _measure(observed, [own.sql for own in found])
    if new.source is not None:
        for warning in observed.portfolio.summary.warnings():
            warn(warning)

    if sums.balance.claimants >= LEAST_CLAIMANTS:
        checks = _on_rows(observed, sums, all(own.verified for own in found))
    else:
        reason = "; ".join(own.reason for own in found if own.reason) or "the rows are few"
        left = f"only {sums.balance.claimants} members with cost" if sums.exposure else "no rows"
        checks = _without_rows(models, f"{reason}. That leaves {left}", test_balance)
        if new.source is not None:
            checks = [Check("rows", False, f"{reason}. That leaves {left} in --data.")]
    if not production:
        return Verdict(checks)
    is_retrained = (new.source is None or found[0].are_its_own) and not found[1].are_its_own
    if is_retrained and sums.balance.claimants >= LEAST_CLAIMANTS:
        checks += _lost_claims(observed, sums, production)
    names = " to ".join(dict.fromkeys([production.premium_name, candidate.premium_name]))
    title = f"{names}, over {observed.portfolio.summary.used.rows:,} rows"
    checks.append(_change(sums, names, max_change))
    for lost in (_lost_levels, _lost_loadings, _lost_plans):
        checks += lost(candidate, production)
    return Verdict([*unlike, *checks], sums.impact, title)


def _on_rows(observed: ObservedRows, sums: _Sums, verified: bool) -> list[Check]:
    candidate, *production = observed.models
    whose = "neither model was" if production else "it was not"
    trust = "" if verified else ", taken on trust"
    rows = (
        f"{sums.exposure:,.0f} of exposure, with {sums.balance.claimants:,} members who had cost,"
    )
    # In a fitted period, the prices share the error of the completion.
    later = sums.periods - set(candidate.period.fitted)
    unpaid = observed.unpaid_error(later) if later else 0.0
    widening = 1 + sums.exposure / candidate.record.exposure
    (low,), (high,) = sums.balance.interval(BALANCE_MISS, widening, unpaid)
    ratio = float(sums.balance.ratio[0])
    checks = [
        Check("rows", True, f"{rows} that {whose} fitted on{trust}"),
        _balance(ratio, float(low), float(high), advice=observed.trend_note),
    ]
    if production:
        checks.append(_accuracy(sums.loss))
    return checks


def _lost_claims(observed: ObservedRows, sums: _Sums, production: StoredModel) -> list[Check]:
    """Refuse an extract that has lost claims. A model that was fitted on it is in balance on it."""
    by_period = sums.by_period
    names = ["the periods that it was fitted on", *observed.portfolio.periods]
    if not observed.portfolio.periods:
        names = ["these rows"]
    limits = np.full(len(names), _LEAST_OF_A_LATER_PERIOD)
    limits[0] = _LEAST_OF_A_FITTED_PERIOD
    miss = BALANCE_MISS / np.count_nonzero(by_period.expected)
    widening = 1 + sums.exposure / production.record.exposure
    _, high = by_period.interval(miss, widening, observed.unpaid_error())
    short = (by_period.ratio < limits) & (high < 1)
    # A later period is low beyond doubt only if all its interval is.
    short[1:] &= high[1:] < _LEAST_OF_A_FITTED_PERIOD
    if not short.any():
        return []
    shares = [f"{by_period.ratio[at]:.0%} in {names[at]}" for at in np.flatnonzero(short)]
    detail = (
        f"of the cost that production expects, the new rows have {', and '.join(shares)}. They may "
        "have lost claims. Mend the extract, or complete or leave out a period that is not yet "
        "paid (data.claims_file.paid, data.where)."
    )
    return [Check("extract", False, detail)]


def _change(sums: _Sums, names: str, limit: float) -> Check:
    """Limit the change in what is charged. No other check sees a mistyped loading or term."""
    before, after = sums.impact.totals
    change = after / before - 1
    by_plan = {name: new / old - 1 for name, (old, new) in sums.plans.items() if old}
    moves = "".join(f", that of {name} by {own:+.1%}" for name, own in by_plan.items())
    detail = (
        f"the total premium ({names}) moves by {change:+.1%}{moves}, and the limit is "
        f"{100 * limit:g}%"
    )
    within = all(abs(each) <= limit for each in (change, *by_plan.values()))
    if not within:
        detail += ". If that is meant, raise --max-change"
    return Check("change", within, detail)


def _level_shares(stored: StoredModel) -> dict[str, dict[str, float]]:
    """Give, for each rated factor of levels, each level's share of the fitted exposure."""
    record = stored.record
    return {
        factor.name: {
            level: exposure / record.exposure
            for level, exposure in zip(factor.labels, record.mix[factor.name], strict=False)
        }
        for factor in stored.model.rated
        if isinstance(factor, Levels) and not factor.ordered
    }


def _lost_levels(candidate: StoredModel, production: StoredModel) -> list[Check]:
    """Name the levels that the candidate's rows lack. No check on those rows can see them."""
    ours = _level_shares(candidate)
    lost = [
        f"{name} is {level} ({share:.0%})"
        for name, shares in _level_shares(production).items()
        for level, share in shares.items()
        if name in ours and share >= _LEAST_LOST_LEVEL and not ours[name].get(level)
    ]
    if not lost:
        return []
    detail = (
        f"production was fitted on members whose {', or whose '.join(lost)}, and the candidate on "
        "none. It would price them as an unseen level. See that the extract is whole."
    )
    return [Check("levels", None, detail)]


def _lost_loadings(candidate: StoredModel, production: StoredModel) -> list[Check]:
    if production.model.loadings is None or candidate.model.loadings is not None:
        return []
    detail = f"the candidate has no `premium` section, so callers lose {production.premium_name}."
    return [Check("loadings", None, detail)]


def _plans(stored: StoredModel) -> list[str]:
    return list(stored.model.plans.plans) if stored.model.plans else []


def _lost_plans(candidate: StoredModel, production: StoredModel) -> list[Check]:
    if not (lost := [name for name in _plans(production) if name not in _plans(candidate)]):
        return []
    detail = f"production prices {', '.join(lost)}, and its callers would lose those columns."
    return [Check("plans", None, detail)]


def _measure(observed: ObservedRows, unfitted: Sequence[str]) -> _Sums:
    """Price the rows with each model. The `unfitted` conditions mark those to score."""
    candidate = observed.models[0]
    periods = observed.portfolio.periods
    factors = {factor.name: factor for factor in candidate.model.factors}
    by = candidate.experiment(observed.here).matrix_by
    sums = _Sums(
        Impact({name: factors[name].labels for name in by}), ActualExpected(1 + len(periods))
    )
    fitted = observed.models[-1].record.periods
    groups = np.array([0 if at in fitted else place for place, at in enumerate(periods, 1)] or [0])
    seen = np.zeros(len(periods) or 1, bool)
    shared = [name for name in _plans(candidate) if name in _plans(observed.models[-1])]
    for batch in observed.batches(" AND ".join(f"({sql})" for sql in unfitted)):
        ours, *others = batch.expected
        kept = batch.chosen
        member = batch.member[kept]
        cost = batch.cost[kept]
        sums.balance.add(member, 0, cost, charged_cost(observed, batch)[kept])
        sums.exposure += batch.exposure[kept].sum()
        seen[batch.period[kept]] = True
        for theirs in others:
            sums.loss.add(member, batch.exposure[kept], cost, ours.cost[kept], theirs.cost[kept])
            sums.by_period.add(member, groups[batch.period[kept]], cost, theirs.cost[kept])
            sums.impact.add(ours.positions, batch.exposure, theirs.premium, ours.premium)
            for name in shared:
                totals = [own.prices[f"premium_{name}"] @ batch.exposure for own in (theirs, ours)]
                sums.plans[name] = sums.plans.get(name, 0) + np.array(totals)
    sums.periods = set(compress(periods, seen))
    return sums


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
    at_least = loss.gap - stats.norm.isf(ACCURACY_MISS) * loss.std_error
    worse = at_least > loss.gap_of_error(_HARMLESS_ERROR)
    detail = (
        f"premium deviance is {abs(loss.gap):.4g} {'above' if loss.gap > 0 else 'below'} "
        f"production's (standard error {loss.std_error:.2g})"
    )
    if at_least > 0 and not worse:
        detail += ", which is too little to matter"
    return accuracy_check(bool(worse), detail)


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
    cost = record.test["cost"]
    widening = 1 + record.test["exposure"] / record.exposure
    variance = np.array([record.test["variance"] * widening])
    bounds = gamma_interval(np.array([cost]), variance, BALANCE_MISS)
    low, high = (float(bound[0]) / cost / test_balance for bound in bounds)
    return [_balance(1 / test_balance, low, high, ", as its run recorded on the test rows")]
